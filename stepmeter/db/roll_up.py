"""Folds usage rows into the roll-up that the margins are read from. See `routines/roll_up.sql`."""

import time

from sqlalchemy import text

from stepmeter.db import writers
from stepmeter.db.database import Database

RECENT_DAYS = 30
_SLICE = 50_000
_MAX_SECONDS = 20
_MAX_POLLS = 20

_FOLD = """
    SELECT stepmeter.fold_usage(
        :settled_id, :slice, CAST(stepmeter.now() AT TIME ZONE 'UTC' AS date) - :days + 1)"""
# Both tables against the usage rows. A sum over all organizations names none.
AUDIT = """
    SELECT organization_id,
        format('the roll-up of %s is off by %s calls, %s credits and %s dollars',
            CASE day WHEN '9999-12-31' THEN 'recent days' ELSE to_char(day, 'YYYY-MM-DD') END,
            sum(calls), sum(credits), sum(cost_usd))
    FROM (
        SELECT organization_id, day, calls, credits, cost_usd FROM stepmeter.organization_usage
        UNION ALL SELECT '', day, calls, credits, cost_usd FROM stepmeter.daily_usage
        UNION ALL SELECT payer, slot, -calls, -credits, -cost_usd
        FROM stepmeter.platform_usage(), stepmeter.roll_up, LATERAL (VALUES (organization_id, day), ('', day),
            (organization_id, CASE WHEN day >= recent_since THEN date '9999-12-31' END)) slots (payer, slot)
        WHERE id <= last_row_id
    ) both_sides
    WHERE day IS NOT NULL GROUP BY organization_id, day
    HAVING sum(calls) <> 0 OR sum(credits) <> 0 OR sum(cost_usd) <> 0"""


async def fold(database: Database) -> bool:
    """Works for a bounded time, and returns whether it caught up. Reports read what is left as it is."""
    settled_id, deadline = await _settled_id(database), time.monotonic() + _MAX_SECONDS
    while settled_id is not None and time.monotonic() < deadline:
        async with database.transaction(is_long=True) as connection:
            parameters = {"settled_id": settled_id, "slice": _SLICE, "days": RECENT_DAYS}
            if not await connection.scalar(text(_FOLD), parameters):
                return True
    return False


async def _settled_id(database: Database) -> int | None:
    """An id below which no usage row can still appear, or None while a slow transaction is in the way.

    Ids commit out of order. But a writer locks the table before it draws one, so once the writers of this
    moment have ended, every id below the highest one seen is either visible or lost for good.
    """
    async with database.transaction() as connection:
        highest: int = await connection.scalar(text("SELECT coalesce(max(id), 0) FROM stepmeter.usage_rows"))
        return highest if await writers.have_ended(connection, "usage_rows", _MAX_POLLS) else None
