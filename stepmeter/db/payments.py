"""Statements on overage, top-ups and their payments. Those that change the books need the lock."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from sqlalchemy import RowMapping, delete, exists, func, insert, select, text, update
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.database import NOW
from stepmeter.db.payment_tables import overages, payments, top_ups
from stepmeter.db.tables import grants, organizations
from stepmeter.db.upkeep import BATCH

_IS_OPEN = payments.c.check_at.is_not(None)


async def to_invoice(connection: AsyncConnection, organization_id: str | None = None) -> Sequence[RowMapping]:
    """Closed periods' overage that is on no invoice, unless its payer has had one since the last close."""
    statement = """
        WITH clock AS MATERIALIZED (SELECT stepmeter.now() AS moment)
        SELECT v.*, v.credits - v.invoiced AS owed, p.starts_at, least(p.ends_at, moment) AS ends_at, c.cycle
        FROM clock, stepmeter.overages v
        JOIN stepmeter.periods p ON (p.organization_id, p.id) = (v.organization_id, v.period_id)
        JOIN stepmeter.organizations o ON o.id = v.organization_id,
        LATERAL stepmeter.period_at(o, moment) present,
        LATERAL (SELECT stepmeter.overage_ends_at(present.ends_at) <= moment AS has_lapsed) l,
        LATERAL (SELECT CASE WHEN has_lapsed THEN present.ends_at ELSE present.starts_at END AS cycle) c
        WHERE v.invoiced < v.credits AND (CAST(:id AS text) IS NULL OR o.id = :id)
            AND (has_lapsed OR (p.quota_type, p.starts_at) <> (present.quota_type, present.starts_at))
            AND NOT EXISTS (
                SELECT FROM stepmeter.payments y
                WHERE (y.organization_id, y.customer_id, y.currency, y.cycle)
                    = (o.id, v.customer_id, v.currency, c.cycle))
        ORDER BY o.id, v.customer_id, v.currency, p.starts_at, v.price"""
    return (await connection.execute(text(statement), {"id": organization_id})).mappings().all()


async def add_invoice(
    connection: AsyncConnection, owed: Sequence[RowMapping], amount: int, description: str
) -> None:
    """Records the intent to invoice one payer's rows of `to_invoice`."""
    payer = {name: owed[0][name] for name in ("organization_id", "customer_id", "currency")}
    intent = insert(payments).values(
        kind="overage",
        amount=amount,
        credits=sum(row["owed"] for row in owed),
        description=description,
        starts_at=owed[0]["starts_at"],
        ends_at=max(owed[0]["starts_at"], *(row["ends_at"] for row in owed)),
        cycle=owed[0]["cycle"],
        check_at=NOW,
        created_at=NOW,
        **payer,
    )
    await connection.execute(intent)
    closed = overages.c.period_id.in_([row["period_id"] for row in owed])
    await connection.execute(
        update(overages).filter_by(**payer).where(closed).values(invoiced=overages.c.credits)
    )


async def short_of_credits(connection: AsyncConnection, rules: str) -> Sequence[str]:
    """The organizations for which a top-up is due."""
    statement = """
        SELECT o.id FROM stepmeter.top_ups t JOIN stepmeter.organizations o ON o.id = t.organization_id
        WHERE o.tops_up AND stepmeter.top_up_is_due(o, CAST(:rules AS jsonb), stepmeter.now())"""
    return (await connection.scalars(text(statement), {"rules": rules})).all()


async def add_top_up(connection: AsyncConnection, organization_id: str, rules: str) -> None:
    """Records the intent to buy a pack, if that is still due."""
    statement = """
        SELECT stepmeter.record_top_up(o, CAST(:rules AS jsonb), stepmeter.now())
        FROM stepmeter.organizations o WHERE o.id = :id"""
    await connection.execute(text(statement), {"id": organization_id, "rules": rules})


async def due(connection: AsyncConnection) -> Sequence[RowMapping]:
    """A batch of the open payments whose workflow should run."""
    statement = select(payments).where(payments.c.check_at <= select(NOW).scalar_subquery())
    return (await connection.execute(statement.order_by(payments.c.check_at).limit(BATCH))).mappings().all()


async def postpone(connection: AsyncConnection, key: str) -> None:
    """Sets an open payment's next check: the older it is, the later."""
    wait = func.greatest(
        timedelta(minutes=1), func.least((NOW - payments.c.created_at) * 0.25, timedelta(hours=6))
    )
    await connection.execute(update(payments).filter_by(key=key).where(_IS_OPEN).values(check_at=NOW + wait))


async def get(connection: AsyncConnection, key: str, *, lock: bool = False) -> RowMapping | None:
    statement = select(payments).filter_by(key=key)
    return (await connection.execute(statement.with_for_update() if lock else statement)).mappings().first()


async def page(
    connection: AsyncConnection, organization_id: str, before: int | None, limit: int
) -> Sequence[RowMapping]:
    """An organization's payments, newest first."""
    statement = select(payments).filter_by(organization_id=organization_id).order_by(payments.c.id.desc())
    if before is not None:
        statement = statement.where(payments.c.id < before)
    return (await connection.execute(statement.limit(limit))).mappings().all()


async def bind(connection: AsyncConnection, key: str, stripe_id: str) -> None:
    """Names the object that may move an open payment's money, unless one has been named."""
    statement = update(payments).filter_by(key=key, stripe_id=None).where(_IS_OPEN)
    await connection.execute(statement.values(stripe_id=stripe_id))


async def note(connection: AsyncConnection, key: str, problem: str | None) -> None:
    """Keeps the first reason why an open payment is being given up."""
    statement = update(payments).filter_by(key=key, problem=None).where(_IS_OPEN)
    await connection.execute(statement.values(problem=problem))


async def change(connection: AsyncConnection, payment: RowMapping, **columns: Any) -> None:
    """Changes a payment, and with it whether its organization owes for overage."""
    await connection.execute(update(payments).filter_by(id=payment["id"]).values(columns))
    id = payment["organization_id"]
    owes = exists().where(payments.c.organization_id == id, payments.c.state == "unpaid")
    await connection.execute(update(organizations).filter_by(id=id).values(owes_overage=owes))


async def waiting_alerts(connection: AsyncConnection) -> Sequence[RowMapping]:
    """A batch of the payments that went wrong, and of which Temporal has no alert yet."""
    statement = select(payments).where(payments.c.alert_due).order_by(payments.c.id).limit(BATCH)
    return (await connection.execute(statement)).mappings().all()


async def mark_alerted(connection: AsyncConnection, alert_id: str) -> None:
    await connection.execute(update(payments).filter_by(key=alert_id).values(alert_due=False))


async def agreement(connection: AsyncConnection, organization_id: str) -> RowMapping | None:
    """An organization's automatic top-up, and whether a pack that it bought has been taken back."""
    pack = (grants.c.organization_id == organization_id) & (
        grants.c.idempotency_key == "stripe:" + payments.c.stripe_id
    )
    taken_back = exists().where(
        payments.c.organization_id == organization_id,
        payments.c.created_at >= top_ups.c.agreed_at,
        pack,
        grants.c.revoked > 0,
    )
    bought = func.stepmeter.top_ups_in_month(top_ups.c.organization_id, NOW)
    statement = select(top_ups, bought.label("bought_this_month"), taken_back.label("was_taken_back"))
    found = await connection.execute(statement.where(top_ups.c.organization_id == organization_id))
    return found.mappings().first()


async def set_agreement(connection: AsyncConnection, organization_id: str, **terms: Any) -> None:
    """Replaces an organization's automatic top-up, or without terms ends it."""
    await connection.execute(delete(top_ups).filter_by(organization_id=organization_id))
    if terms:
        await connection.execute(
            insert(top_ups).values(organization_id=organization_id, agreed_at=NOW, **terms)
        )
    await connection.execute(update(organizations).filter_by(id=organization_id).values(tops_up=bool(terms)))


async def suspend_agreement(connection: AsyncConnection, organization_id: str, reason: str) -> None:
    statement = update(top_ups).filter_by(organization_id=organization_id)
    await connection.execute(statement.values(stopped_reason=reason))
    await connection.execute(update(organizations).filter_by(id=organization_id).values(tops_up=False))
