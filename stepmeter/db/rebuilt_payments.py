"""Statements that put back the payments which Stripe has and a restored database has lost."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from typing import Literal

from sqlalchemy import RowMapping, delete, func, insert, select, text, update
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.money import to_minor_units
from stepmeter.db import payments as statements
from stepmeter.db.database import NOW
from stepmeter.db.months import month_after, month_of
from stepmeter.db.tables import overages, payments, periods, top_ups
from stepmeter.records import PaymentState

DOUBLES = """
    SELECT d.organization_id,
        format('%s and %s in Stripe are payments for the same reason. Refund or void one',
            d.double_of, d.stripe_id)
    FROM stepmeter.payments d
    WHERE d.double_of IS NOT NULL AND NOT EXISTS (
        SELECT FROM stepmeter.payments p LEFT JOIN stepmeter.stripe_subjects s ON s.id = p.stripe_id
        WHERE p.stripe_id IN (d.stripe_id, d.double_of) AND (p.state IN ('void', 'failed') OR EXISTS (
            SELECT FROM stepmeter.stripe_events e
            WHERE e.subject_id = ANY (s.related || s.id)
                AND e.facts #>> '{fact,kind}' IN ('refund', 'credit_note'))))"""
"""This finds the double payments of which neither has been refunded, credited or voided."""


@dataclass(frozen=True)
class FoundPayment:
    """What an invoice or a PaymentIntent in Stripe says of its payment, in the columns of `payments`."""

    kind: Literal["overage", "top_up"]
    key: str
    organization_id: str
    customer_id: str
    stripe_id: str
    state: PaymentState
    currency: str
    amount: int
    credits: int
    description: str
    created_at: datetime
    starts_at: datetime | None = None
    ends_at: datetime | None = None
    problem: str | None = None
    subscription_id: str | None = None


async def known_among(connection: AsyncConnection, stripe_ids: Sequence[str]) -> set[str]:
    """Returns those of some objects in Stripe that a payment names."""
    statement = select(payments.c.stripe_id).where(payments.c.stripe_id.in_(stripe_ids))
    return set(await connection.scalars(statement))


async def doubles(connection: AsyncConnection) -> Sequence[tuple[str, str]]:
    """Returns the organization and a sentence for each double payment that still stands."""
    return [(id, problem) for id, problem in await connection.execute(text(DOUBLES))]


async def overlapping(connection: AsyncConnection, found: FoundPayment) -> Sequence[RowMapping]:
    """Returns the payer's overage payments for any of the same time. Stripe has times in whole seconds."""
    start, end = (func.date_trunc("second", each) for each in (payments.c.starts_at, payments.c.ends_at))
    overlaps = (start == found.starts_at) | ((start < found.ends_at) & (end > found.starts_at))
    statement = select(payments).filter_by(kind="overage", **_payer(found)).where(overlaps)
    return (await connection.execute(statement.order_by(payments.c.id).with_for_update())).mappings().all()


async def add_invoice(connection: AsyncConnection, found: FoundPayment, discarded: Collection[str]) -> None:
    """Adds a locked organization's invoice, and marks the overage that it billed as invoiced.

    An open payment for the same time gives way to it, if that has no draft or its draft is in `discarded`.
    Whatever that payment held beyond the invoice is then on no invoice again.
    """
    others = []
    for other in await overlapping(connection, found):
        if other["check_at"] and (other["stripe_id"] is None or other["stripe_id"] in discarded):
            payer = replace(found, subscription_id=other["subscription_id"])
            await _mark_invoiced(connection, payer, other["starts_at"], other["ends_at"], -other["credits"])
            await connection.execute(delete(payments).filter_by(id=other["id"]))
        elif other["stripe_id"] and other["state"] != "void":
            others.append(other)
    assert found.starts_at and found.ends_at
    credits, worth = await _mark_invoiced(connection, found, found.starts_at, found.ends_at, found.credits)
    lost_credits = found.credits - credits
    twins = (other["stripe_id"] for other in others if lost_credits and _bills_the_same(found, other))
    lost_amount = found.amount - to_minor_units(worth, found.currency)
    await _insert(connection, found, next(twins, None), lost_credits=lost_credits, lost_amount=lost_amount)


async def add_invoice_from_before_import(connection: AsyncConnection, found: FoundPayment) -> None:
    """Adds an invoice of the database that a locked organization came from. It bills no overage here."""
    await _insert(connection, found, None, lost_credits=found.credits, lost_amount=found.amount)


def _bills_the_same(found: FoundPayment, other: RowMapping) -> bool:
    """Two invoices may rightly overlap, because a late step goes on the next invoice. These cases do not."""
    was_made_in_ignorance = not other["is_rebuilt"] and other["created_at"] > found.created_at
    is_alike = all(other[name] == getattr(found, name) for name in ("starts_at", "ends_at", "credits"))
    return bool(other["key"] == found.key or was_made_in_ignorance or is_alike)


async def _mark_invoiced(
    connection: AsyncConnection, payer: FoundPayment, start: datetime, end: datetime, wanted: int
) -> tuple[int, Decimal]:
    """Marks up to `wanted` credits as invoiced, in the periods that begin from `start` to `end`.

    It takes the oldest first. A negative number unmarks the newest. Returns the credits and their worth.
    Where subscriptions share a period and a price, it begins with the payer's own.
    """
    is_within = (periods.c.starts_at >= start) & (
        periods.c.starts_at < max(end, start + timedelta(seconds=1))
    )
    statement = select(overages).filter_by(**_payer(payer)).join(periods).where(is_within)
    is_own = overages.c.subscription_id == (payer.subscription_id or "")
    order = (periods.c.starts_at, overages.c.price, is_own.desc() if wanted > 0 else is_own)
    rows = (await connection.execute(statement.order_by(*order))).mappings().all()
    marked, worth = 0, Decimal(0)
    for row in rows if wanted > 0 else reversed(rows):
        share = max(min(wanted - marked, row["credits"] - row["invoiced"]), -row["invoiced"])
        this_row = update(overages).filter_by(**{each.name: row[each.name] for each in overages.primary_key})
        await connection.execute(this_row.values(invoiced=row["invoiced"] + share))
        marked, worth = marked + share, worth + share * row["price"]
    return marked, worth


async def add_top_up(connection: AsyncConnection, found: FoundPayment) -> bool:
    """Adds a locked organization's top-up. Returns False if it is open and must wait for another that is.

    A purchase that has not reached Stripe gives way to it. The sweep records that again if it is still due.
    """
    own = {"organization_id": found.organization_id, "kind": "top_up"}
    await connection.execute(delete(payments).filter_by(state="pending", stripe_id=None, **own))
    statement = select(payments).filter_by(**own).order_by(payments.c.id)
    if found.state == "pending" and await connection.scalar(statement.filter_by(state="pending")):
        return False
    month = month_of(found.created_at)
    start, end = (datetime.combine(day, time(), UTC) for day in (month, month_after(month)))
    statement = statement.filter_by(state="paid").where(
        payments.c.created_at >= start, payments.c.created_at < end
    )
    paid = (await connection.execute(statement)).mappings().all()
    cap = await connection.scalar(
        select(top_ups.c.monthly_cap).filter_by(organization_id=own["organization_id"])
    )
    is_over_the_cap = cap is not None and len(paid) >= cap
    twins = (
        row["stripe_id"]
        for row in paid
        if row["key"] == found.key
        or (is_over_the_cap and not row["is_rebuilt"] and row["created_at"] > found.created_at)
    )
    await _insert(connection, found, next(twins, None))
    return True


async def _insert(
    connection: AsyncConnection, found: FoundPayment, double_of: str | None, **lost: int | Decimal
) -> None:
    row = asdict(found) | lost | {"is_rebuilt": True, "double_of": double_of}
    row["check_at"] = NOW if found.state == "pending" else None
    if await statements.get(connection, found.key):
        row["key"] = func.stepmeter.payment_key(found.organization_id, found.stripe_id)
    added = (await connection.execute(insert(payments).values(row).returning(payments))).mappings().one()
    # A payment that gave way may have been the unpaid one that stopped the organization's overage.
    await statements.change(connection, added, state=found.state)


def _payer(found: FoundPayment) -> dict[str, str]:
    return {name: getattr(found, name) for name in ("organization_id", "customer_id", "currency")}
