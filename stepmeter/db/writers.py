"""Waits for the transactions that are changing a table at this moment, without holding up any of them."""

import asyncio

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

_POLL_SECONDS = 0.05
_HOLDERS = """
    SELECT virtualtransaction FROM pg_locks
    WHERE relation = CAST(:table AS regclass) AND mode = ANY (:modes)
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""


async def have_ended(
    connection: AsyncConnection, table: str, polls: int, *, with_row_locks: bool = False
) -> bool:
    """Whether they all ended in time. `with_row_locks` also waits for those that have only locked a row."""
    modes = ["RowExclusiveLock", "RowShareLock"] if with_row_locks else ["RowExclusiveLock"]
    asked = {"table": f"stepmeter.{table}", "modes": modes}
    writers = set(await connection.scalars(text(_HOLDERS), asked))
    for _ in range(polls):
        if not writers:
            break
        await asyncio.sleep(_POLL_SECONDS)
        writers &= set(await connection.scalars(text(_HOLDERS), asked))
    return not writers
