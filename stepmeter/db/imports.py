"""Statements that import and export organizations. `routines/imports.sql` has the rules of an import."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.records import QuotaType, from_row


@dataclass(frozen=True)
class LastImport:
    """What the files have said of an organization. Stripe's later events must leave it standing."""

    imported_at: datetime
    plan: str | None
    """The plan that `credit_limit` is for. None means the plan that Stripe had at the import."""
    credit_limit: int | None
    quota_type: QuotaType | None
    period_start: datetime | None
    """With `quota_type`, this names the period that holds the imported use."""
    within_period: datetime | None
    """A moment that is certainly inside that period, although a file may give only the day of its start."""
    used_set_at: datetime | None
    """When a file last gave `used`, or a moment in its overdue period. No period that had ended by then
    rolls over.
    """
    packs_counted_until: datetime | None
    """The last file's `extra_credits` include every pack that had been paid for by then."""

    def period_for(self, quota_type: QuotaType, start: datetime) -> datetime | None:
        """Returns the imported period, if it counts the use of a Stripe period that began at `start`.

        Stripe's events can lead through earlier periods on their way to that one, so it counts those too.
        """
        is_covered = quota_type == self.quota_type and self.within_period and start <= self.within_period
        return self.period_start if is_covered else None


async def last(connection: AsyncConnection, organization_id: str) -> LastImport | None:
    statement = "SELECT * FROM stepmeter.imports WHERE organization_id = :id"
    row = (await connection.execute(text(statement), {"id": organization_id})).mappings().first()
    return from_row(LastImport, row) if row else None


async def forget_limit(connection: AsyncConnection, organization_id: str) -> None:
    """Stops a file's limit from coming back with Stripe's next event, once the operator has replaced it."""
    statement = "UPDATE stepmeter.imports SET credit_limit = NULL WHERE organization_id = :id"
    await connection.execute(text(statement), {"id": organization_id})


async def restart_rollover(connection: AsyncConnection, organization_id: str) -> None:
    """Makes the imported period roll over from its present limit, whatever limits it has had before."""
    statement = "SELECT stepmeter.restart_rollover(:id)"
    await connection.execute(text(statement), {"id": organization_id})


async def payers(connection: AsyncConnection, customer_ids: Sequence[str]) -> dict[str, str]:
    """The organization that each of some Stripe customers pays for, if any."""
    statement = """
        SELECT stripe_customer_id, id FROM stepmeter.organizations WHERE stripe_customer_id = ANY (:ids)"""
    rows = await connection.execute(text(statement), {"ids": customer_ids})
    return {row.stripe_customer_id: row.id for row in rows}


async def look_alikes(connection: AsyncConnection, ids: Sequence[str]) -> dict[str, str]:
    """For each id that is new, an organization whose id differs only as a spreadsheet may have changed it.

    A spreadsheet turns 007 into 7, 7 into 7.0, and true into TRUE.
    """
    folded = "ltrim(lower(regexp_replace({}, '[.,]0+$', '')), '0')".format
    statement = f"""
        SELECT given.id, min(o.id) AS other FROM unnest(CAST(:ids AS text[])) given (id)
        JOIN stepmeter.organizations o ON {folded("o.id")} = {folded("given.id")}
        WHERE NOT EXISTS (SELECT FROM stepmeter.organizations same WHERE same.id = given.id)
        GROUP BY given.id"""
    return {row.id: row.other for row in await connection.execute(text(statement), {"ids": ids})}


async def recent_packs(
    connection: AsyncConnection, ids: Sequence[str], age: timedelta
) -> dict[str, datetime]:
    """When each of some organizations last paid for a pack, unless that was longer ago than `age`."""
    statement = """
        SELECT organization_id, max(starts_at) AS paid_at FROM stepmeter.revenue
        WHERE organization_id = ANY (:ids) AND kind = 'pack' AND starts_at > stepmeter.now() - :age
        GROUP BY organization_id"""
    rows = await connection.execute(text(statement), {"ids": ids, "age": age})
    return {row.organization_id: row.paid_at for row in rows}


async def write(connection: AsyncConnection, rows_json: str, rules: str) -> Sequence[RowMapping]:
    """Imports some rows, and returns what `stepmeter.import_organization` says of each, in their order."""
    statement = """
        SELECT outcome.* FROM jsonb_array_elements(CAST(:rows AS jsonb)) WITH ORDINALITY line (given, place),
            stepmeter.import_organization(given, CAST(:rules AS jsonb)) outcome
        ORDER BY place"""
    return (await connection.execute(text(statement), {"rows": rows_json, "rules": rules})).mappings().all()


async def to_export(connection: AsyncConnection, after: str, limit: int, rules: str) -> Sequence[RowMapping]:
    """A page of organizations in the order of their ids, with all that makes up their balances.

    `packs_counted_until` is just after the last news of a pack that has been applied. It is not the time of
    the export, because the events of a pack that was bought before then may still be on their way.
    """
    statement = """
        WITH clock AS MATERIALIZED (SELECT stepmeter.now() AS moment)
        SELECT o.id, o.name, o.plan, o.custom_limit, o.stripe_customer_id, b.credit_limit, b.window_start,
            b.ends_at, b.allowance_used, b.extra_remaining, b.remaining, to_jsonb(b.sources) AS sources,
            o.quota_type = 'paid' AND b.ends_at <= moment AS is_overdue,
            CASE WHEN o.per_seat AND o.stripe_subscription_id IS NOT NULL THEN o.seats END AS seats,
            ARRAY(SELECT id FROM stepmeter.grants WHERE organization_id = o.id AND first
                AND spent + revoked < credits AND coalesce(expires_at, 'infinity') > moment) AS first_ids,
            stepmeter.refills_used(stepmeter.period_row(o.id, stepmeter.period_at(o, moment)), moment),
            o.overage_limit, b.overage_used,
            CASE WHEN o.rollover IS NULL THEN NULL
                WHEN (o.unrolled_period ->> 'starts_at')::timestamptz = b.starts_at
                    THEN (o.unrolled_period ->> 'lowest_limit')::bigint
                ELSE nullif(b.credit_limit, -1) END AS lowest_limit,
            date_trunc('second', greatest(
                coalesce(
                    (SELECT packs_counted_until FROM stepmeter.imports WHERE organization_id = o.id),
                    o.created_at),
                (SELECT max(greatest(e.received_at, to_timestamp((e.facts ->> 'created')::bigint + 1)))
                    FROM stepmeter.stripe_subjects s JOIN stepmeter.stripe_events e ON e.subject_id = s.id
                    WHERE s.organization_id = o.id AND (s.grant_id IS NOT NULL OR e.dismissal IS NOT NULL))
            )) AS packs_counted_until
        FROM clock, stepmeter.organizations o, stepmeter.balance(o, CAST(:rules AS jsonb), moment) b
        WHERE o.id = ANY (ARRAY(
            SELECT id FROM stepmeter.organizations WHERE id > :after ORDER BY id LIMIT :limit))
        ORDER BY o.id"""
    given = {"after": after, "limit": limit, "rules": rules}
    return (await connection.execute(text(statement), given)).mappings().all()


_LEFT_OUT = {
    "unpaid overage": """
        SELECT organization_id FROM stepmeter.overages WHERE credits > invoiced
        UNION SELECT organization_id FROM stepmeter.payments
            WHERE kind = 'overage' AND (check_at IS NOT NULL OR state = 'unpaid')""",
    "consent to top-ups": "SELECT id FROM stepmeter.organizations WHERE tops_up",
    "users' or teams' budgets": """
        SELECT id FROM stepmeter.organizations WHERE user_budget IS NOT NULL
        UNION SELECT organization_id FROM stepmeter.user_budgets
        UNION SELECT organization_id FROM stepmeter.team_budgets""",
    "saved API keys": "SELECT organization_id FROM stepmeter.credentials",
    "default models": "SELECT organization_id FROM stepmeter.default_models",
    "what has been counted against caps": """
        SELECT organization_id FROM stepmeter.cap_windows WHERE used > 0 AND closes_at > stepmeter.now()""",
    "that the plan was set by hand, in place of Stripe's": """
        SELECT o.id FROM stepmeter.organizations o
        JOIN stepmeter.stripe_entitlements e ON e.organization_id = o.id
        WHERE e.entitlement ->> 'plan' <> o.plan""",
}


async def left_out(connection: AsyncConnection) -> list[tuple[str, int, str]]:
    """What exists that an export has no column for, with how many organizations have it, and the first."""
    found = []
    for what, owners in _LEFT_OUT.items():
        statement = f"SELECT count(DISTINCT id), min(id) FROM ({owners}) owners (id)"
        number, first = (await connection.execute(text(statement))).one()
        found += [(what, number, first)] if number else []
    return found
