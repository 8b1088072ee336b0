"""Folds usage rows into the roll-up that the margins are read from. See `routines/roll_up.sql`."""

import asyncio
import time

from sqlalchemy import text

from stepmeter.db.database import Database

RECENT_DAYS = 30
_SLICE = 50_000
_MAX_SECONDS = 20
_MAX_POLLS = 20

_WRITERS = """
    SELECT virtualtransaction FROM pg_locks
    WHERE relation = CAST('stepmeter.usage_rows' AS regclass) AND mode = 'RowExclusiveLock'
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""
_FOLD = """
    SELECT stepmeter.fold_usage(
        :settled_id, :slice, CAST(stepmeter.now() AT TIME ZONE 'UTC' AS date) - :days + 1)"""


async def fold(database: Database) -> bool:
    """Works for a bounded time, and returns whether it caught up. Reports read what is left as it is."""
    settled_id, deadline = await _settled_id(database), time.monotonic() + _MAX_SECONDS
    while settled_id is not None and time.monotonic() < deadline:
        async with database.transaction() as connection:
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
        writers = set(await connection.scalars(text(_WRITERS)))
        for _ in range(_MAX_POLLS):
            if not writers:
                return highest
            await asyncio.sleep(0.05)
            writers &= set(await connection.scalars(text(_WRITERS)))
    return None
