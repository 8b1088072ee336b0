"""Closes months, and reads a month's totals. See `routines/statements.sql`."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db import writers
from stepmeter.db.books import catch_up
from stepmeter.db.database import Database

_MAX_POLLS = 20
_MAX_MONTHS = 24
"""To close at one time. Statements read the entries of the months that are left."""

# Each organization's closed months against its entries.
AUDIT = """
    SELECT organization_id, format('the statement of %s is off by %s credits (%s, %s)',
        to_char(month, 'YYYY-MM'), sum(credits), kind, source)
    FROM (
        SELECT organization_id, month, kind, source, credits FROM stepmeter.month_totals
        UNION ALL SELECT organization_id, month, kind, source, -credits FROM stepmeter.books,
            stepmeter.sum_entries(NULL, date_trunc('month', started_at AT TIME ZONE 'UTC')::date, open_month)
    ) both_sides
    WHERE organization_id <> '' AND kind <> 'opening'
    GROUP BY organization_id, month, kind, source HAVING sum(credits) <> 0"""


def month_of(moment: datetime) -> date:
    """The first day of a moment's UTC month."""
    return moment.astimezone(UTC).date().replace(day=1)


def month_after(month: date) -> date:
    return (month + timedelta(days=31)).replace(day=1)


async def first_and_open(connection: AsyncConnection) -> tuple[date, date]:
    """The month in which the books began, and the first that is not closed."""
    books = (await connection.execute(text("SELECT started_at, open_month FROM stepmeter.books"))).one()
    return month_of(books.started_at), books.open_month


async def close(database: Database, now: datetime) -> None:
    """Closes the months that have ended. While a slow transaction is in the way, they wait for the next time.

    A charge reads the clock under its organization's lock, and commits a moment later. So once the
    transactions that hold such a lock now have ended, nothing more can be recorded in a past month.
    """
    async with database.transaction() as connection:
        _, open_month = await first_and_open(connection)
        if open_month >= month_of(now):
            return
        if not await writers.have_ended(connection, "organizations", _MAX_POLLS, with_row_locks=True):
            return
    await catch_up(database, now, wait=False)
    for _ in range(_MAX_MONTHS):
        async with database.transaction(is_long=True) as connection:
            if not await connection.scalar(
                text("SELECT stepmeter.close_month(:end)"), {"end": month_of(now)}
            ):
                return


async def lines(
    connection: AsyncConnection, month: date, organization_id: str | None
) -> Sequence[RowMapping]:
    """A month's credits and money by kind of entry, source and currency, with the opening balance."""
    statement = text("SELECT * FROM stepmeter.statement_lines(:payer, :month)")
    found = await connection.execute(statement, {"payer": organization_id or "", "month": month})
    return found.mappings().all()
