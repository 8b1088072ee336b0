"""Changes many organizations a batch at a time. One that is locked or rejected leaves the others alone."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from sqlalchemy import exc
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import quoted
from stepmeter.db.database import Database
from stepmeter.db.failures import LOCKED_OUT

_LOCK_SECONDS = 0.1
"""How long a batch waits for any other row. The calls of all its organizations wait meanwhile."""


class Skipped(NamedTuple):
    locked: list[str]
    rejected: list[str]
    """PostgreSQL refused their change, and the log says why."""


async def walk(
    database: Database,
    what: str,
    organization_ids: Sequence[str],
    change: Callable[[AsyncConnection, list[str]], Awaitable[None]],
    batch_size: int,
) -> Skipped:
    """Calls `change` with each batch, once it is locked. `what` completes "Could not ... of acme" in the log.

    A batch that fails is tried again in halves, until the organization at fault stands alone.
    """
    skipped = Skipped([], [])

    async def attempt(ids: Sequence[str]) -> None:
        async with database.transaction(lock_seconds=_LOCK_SECONDS) as connection:
            lock = "SELECT stepmeter.busy_among(%(ids)s, NULL)"
            busy = (await connection.exec_driver_sql(lock, {"ids": list(ids)})).scalar_one()
            skipped.locked.extend(busy)
            free = sorted(set(ids) - set(busy))
            try:
                return await change(connection, free) if free else None
            except exc.DBAPIError as error:
                failure = error.orig or error
                await connection.rollback()
        if half := len(free) // 2:
            await attempt(free[:half])
            await attempt(free[half:])
        elif isinstance(failure, LOCKED_OUT):
            skipped.locked.extend(free)
        else:
            skipped.rejected.extend(free)
            with failing_alone(f"{what} of {quoted(free[0])}"):
                raise failure

    for first in range(0, len(organization_ids), batch_size):
        await attempt(organization_ids[first : first + batch_size])
    return skipped
