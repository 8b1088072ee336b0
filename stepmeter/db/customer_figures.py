"""Statements that only the customer's page needs."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import BigInteger, RowMapping, cast, func, select
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.book_tables import entries
from stepmeter.db.database import NOW
from stepmeter.db.payment_tables import payments


async def refunds(
    connection: AsyncConnection, organization_id: str, start: datetime, end: datetime, limit: int
) -> Sequence[RowMapping]:
    """The credits that were given back on each UTC day of a span, newest first."""
    day = func.date_trunc("day", entries.c.recorded_at, "UTC").label("day")
    statement = (
        select(day, cast(func.sum(entries.c.credits), BigInteger).label("credits"))
        .filter_by(organization_id=organization_id, kind="refund")
        # Every refund has a charge, and saying so lets the small index of refunds be used.
        .where(entries.c.charge_id.is_not(None), entries.c.recorded_at >= start, entries.c.recorded_at < end)
    )
    return (
        (await connection.execute(statement.group_by(day).order_by(day.desc()).limit(limit))).mappings().all()
    )


async def top_ups_paid_this_month(connection: AsyncConnection, organization_id: str) -> int:
    """They count against the monthly cap of a new agreement too."""
    statement = select(func.count()).select_from(payments)
    statement = statement.filter_by(organization_id=organization_id, kind="top_up", state="paid")
    this_month = payments.c.created_at >= func.date_trunc("month", NOW, "UTC")
    return (await connection.execute(statement.where(this_month))).scalar_one()
