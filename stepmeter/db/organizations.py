"""Statements on organizations, their allowances and budgets, and the history of those."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any

from sqlalchemy import (
    BigInteger,
    RowMapping,
    Text,
    column,
    delete,
    func,
    literal,
    select,
    table,
    text,
    update,
)
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.text import digest, quoted
from stepmeter.db.database import NOW
from stepmeter.db.tables import allowance_changes, organizations
from stepmeter.records import QuotaType


@dataclass(frozen=True)
class Allowance:
    """The columns of an organization from which its limit and periods follow. See `tables.organizations`."""

    quota_type: QuotaType
    plan: str
    credit_limit: int
    anchor: datetime
    opens_at: datetime
    paid_through: datetime | None = None
    custom_limit: bool = False
    stripe_subscription_id: str | None = None
    reset_window: datetime | None = None
    reset_at: datetime | None = None
    seats: int = 1
    per_seat: bool = False

    @classmethod
    def of(cls, organization: RowMapping) -> "Allowance":
        return cls(**{field.name: organization[field.name] for field in fields(cls)})


async def now(connection: AsyncConnection) -> datetime:
    """The ledger's clock."""
    moment: datetime = (await connection.execute(select(NOW))).scalar_one()
    return moment


async def get(connection: AsyncConnection, organization_id: str, *, lock: bool = False) -> RowMapping | None:
    """One organization. Whoever changes its books takes `lock` first."""
    statement = select(organizations).where(organizations.c.id == organization_id)
    if lock:
        statement = statement.with_for_update(key_share=True)
    return (await connection.execute(statement)).mappings().first()


async def lock_all(connection: AsyncConnection, organization_ids: Sequence[str]) -> set[str]:
    """Locks several organizations, in the one order that everyone uses. Returns those that exist."""
    statement = select(organizations.c.id).where(organizations.c.id.in_(organization_ids))
    return set(
        await connection.scalars(statement.order_by(organizations.c.id).with_for_update(key_share=True))
    )


async def page(connection: AsyncConnection, after: str | None, limit: int) -> Sequence[RowMapping]:
    """Organizations in the order of their ids."""
    statement = select(organizations).order_by(organizations.c.id).limit(limit)
    if after is not None:
        statement = statement.where(organizations.c.id > after)
    return (await connection.execute(statement)).mappings().all()


async def create(connection: AsyncConnection, organization_id: str, allowance: Allowance, cause: str) -> bool:
    """Adds an organization. False if it exists."""
    statement = insert(organizations).values(id=organization_id, created_at=NOW, **vars(allowance))
    created = await connection.scalar(statement.on_conflict_do_nothing().returning(organizations.c.id))
    if created is not None:
        await record_change(connection, organization_id, cause)
    return created is not None


async def create_on_first_call(connection: AsyncConnection, organization_id: str, rules: str) -> None:
    """Adds an organization on the free plan, unless it exists."""
    await connection.exec_driver_sql(
        "SELECT stepmeter.create_on_first_call(%s::text, %s::jsonb)", (organization_id, rules)
    )


async def change(connection: AsyncConnection, organization_id: str, **columns: Any) -> None:
    """Sets columns that are no part of the allowance."""
    await connection.execute(
        update(organizations).where(organizations.c.id == organization_id).values(columns)
    )


async def set_allowance(
    connection: AsyncConnection,
    organization_id: str,
    allowance: Allowance,
    cause: str,
    reference: str | None = None,
) -> None:
    """Replaces a locked organization's allowance and records why."""
    await change(connection, organization_id, **vars(allowance))
    await record_change(connection, organization_id, cause, reference)


async def record_change(
    connection: AsyncConnection,
    organization_id: str,
    cause: str,
    reference: str | None = None,
    extra_credits: int = 0,
) -> None:
    """Adds the allowance as it now stands to its history."""
    texts = (literal(value, Text) for value in (organization_id, cause, reference))
    await connection.execute(select(func.stepmeter.record_change(*texts, literal(extra_credits, BigInteger))))


async def changes(
    connection: AsyncConnection, organization_id: str, before: int | None, limit: int
) -> Sequence[RowMapping]:
    """An allowance's history, newest first."""
    statement = select(allowance_changes).where(allowance_changes.c.organization_id == organization_id)
    if before is not None:
        statement = statement.where(allowance_changes.c.id < before)
    ordered = statement.order_by(allowance_changes.c.id.desc()).limit(limit)
    return (await connection.execute(ordered)).mappings().all()


async def period_start(connection: AsyncConnection, organization_id: str) -> datetime:
    """When an organization's current period began."""
    statement = """
        SELECT (stepmeter.period_at(o, stepmeter.now())).starts_at
        FROM stepmeter.organizations o WHERE o.id = :id"""
    start: datetime = (await connection.execute(text(statement), {"id": organization_id})).scalar_one()
    return start


async def balances(
    connection: AsyncConnection, organization_ids: Sequence[str], rules: str
) -> Sequence[RowMapping]:
    """Organizations' current periods and counters, read at one moment."""
    statement = """
        WITH clock AS MATERIALIZED (SELECT stepmeter.now() AS moment)
        SELECT o.id, o.quota_type, o.plan, stepmeter.held(o.id, moment, NULL, NULL, NULL) AS held, b.*,
            to_jsonb(b.sources) AS balances
        FROM clock, stepmeter.organizations o, stepmeter.balance(o, CAST(:rules AS jsonb), moment) b
        WHERE o.id = ANY (:ids)"""
    parameters = {"ids": list(organization_ids), "rules": rules}
    return (await connection.execute(text(statement), parameters)).mappings().all()


async def replace_row(
    connection: AsyncConnection, name: str, key: dict[str, str], **values: str | int | None
) -> None:
    """Replaces one of a locked organization's rows in a table. A value of None only deletes it."""
    rows = table(name, *map(column, key | values), schema="stepmeter")
    await connection.execute(delete(rows).filter_by(**key))
    if None not in values.values():
        await connection.execute(insert(rows).values(key | values))


async def set_user_budget(
    connection: AsyncConnection, organization_id: str, user_id: str, credits: int | None
) -> None:
    """Gives one user a budget of their own, or takes it away."""
    slot = {"organization_id": organization_id, "user_id": user_id}
    await replace_row(connection, "user_budgets", slot, credits=credits)


async def budgets(
    connection: AsyncConnection, organization_id: str, after: str | None, limit: int
) -> Sequence[RowMapping]:
    """Users' own budgets in the order of their ids, with what each has spent in the current period."""
    statement = """
        SELECT b.user_id, b.credits, coalesce(s.credits - s.refunded, 0) AS used
        FROM stepmeter.organizations o
        CROSS JOIN LATERAL stepmeter.period_at(o, stepmeter.now()) bounds
        JOIN stepmeter.user_budgets b ON b.organization_id = o.id
        LEFT JOIN stepmeter.periods p
            ON (p.organization_id, p.quota_type, p.starts_at) = (o.id, bounds.quota_type, bounds.starts_at)
        LEFT JOIN stepmeter.user_spending s
            ON (s.organization_id, s.period_id, s.user_id) = (o.id, p.id, b.user_id)
        WHERE o.id = :id AND b.user_id > :after ORDER BY b.user_id LIMIT :limit"""
    parameters = {"id": organization_id, "after": after or "", "limit": limit}
    return (await connection.execute(text(statement), parameters)).mappings().all()


async def set_team_budget(
    connection: AsyncConnection, organization_id: str, team: str | None, credits: int | None
) -> None:
    """Gives a budget to one team, or without `team` to each that has none of its own. None takes it away."""
    slot = {"organization_id": organization_id, "team": team or ""}
    await replace_row(connection, "team_budgets", slot, credits=credits)


async def team_budgets(
    connection: AsyncConnection, organization_id: str, after: str | None, limit: int
) -> Sequence[RowMapping]:
    """Teams' budgets by name, with what each has spent in the current period.

    The first page also has the budget for each team, if there is one. It comes first, beyond the `limit`.
    """
    statement = """
        SELECT nullif(b.team, '') AS team, b.credits,
            CASE WHEN b.team <> '' THEN coalesce(s.credits, 0) END AS used
        FROM stepmeter.organizations o
        CROSS JOIN LATERAL stepmeter.period_row(o.id, stepmeter.period_at(o, stepmeter.now())) p
        CROSS JOIN (
            (SELECT * FROM stepmeter.team_budgets WHERE organization_id = :id AND team = '' AND :after = '')
            UNION ALL (SELECT * FROM stepmeter.team_budgets WHERE organization_id = :id AND team > :after
                ORDER BY team LIMIT :limit)) b
        LEFT JOIN stepmeter.team_spending s ON (s.organization_id, s.period_id, s.team) = (o.id, p.id, b.team)
        WHERE o.id = :id ORDER BY b.team"""
    parameters = {"id": organization_id, "after": after or "", "limit": limit}
    return (await connection.execute(text(statement), parameters)).mappings().all()


def budget_of(user_id: str | None) -> str:
    """How a change to a budget begins in the history, by which `forget_user` finds it."""
    return "Each user's budget" if user_id is None else f"The budget of the user {quoted(user_id)}"


async def forget_user(connection: AsyncConnection, organization_id: str, user_id: str) -> None:
    """Clears a user from a locked organization's usage, and drops what only concerned that user.

    A trigger on the usage rows clears them from the books' entries.
    """
    user = {"organization_id": organization_id, "user_id": user_id}
    theirs = "WHERE organization_id = :organization_id AND user_id = :user_id"
    for name in ("journal", "usage_rows", "holds", "keyed_holds", "rejected_entries", "waiters"):
        await connection.execute(text(f"UPDATE stepmeter.{name} SET user_id = NULL {theirs}"), user)
    for name in ("user_spending", "user_budgets", "incidents", "cap_windows", "turns"):
        await connection.execute(text(f"DELETE FROM stepmeter.{name} {theirs}"), user)
    cause, named = allowance_changes.c.cause, budget_of(user_id)
    entries = update(allowance_changes).filter_by(organization_id=organization_id)
    unnamed = func.replace(cause, named, "The budget of a user")
    await connection.execute(entries.where(func.starts_with(cause, named)).values(cause=unnamed))


async def remove(connection: AsyncConnection, organization_id: str) -> None:
    """Deletes an organization; the foreign keys delete its data."""
    await connection.execute(delete(organizations).where(organizations.c.id == organization_id))


async def revoke_links(connection: AsyncConnection, organization_id: str, moment: datetime) -> None:
    """The row outlives the organization, or one made anew under the same id would bring the links back."""
    statement = """
        INSERT INTO stepmeter.revoked_links AS kept VALUES (%s::uuid, %s) ON CONFLICT (organization_digest)
        DO UPDATE SET revoked_at = greatest(kept.revoked_at, excluded.revoked_at)"""
    await connection.exec_driver_sql(statement, (digest(organization_id), moment))


async def links_revoked_at(connection: AsyncConnection, organization_id: str) -> datetime | None:
    statement = "SELECT revoked_at FROM stepmeter.revoked_links WHERE organization_digest = %s::uuid"
    return (await connection.exec_driver_sql(statement, (digest(organization_id),))).scalar()
