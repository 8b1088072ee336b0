"""Says which worker does the next round of a repeated job. The times are the server's, not the ledger's."""

import math
from typing import NamedTuple

from stepmeter.db.database import Database
from stepmeter.settings import Settings

SWEEP = "sweep"


_IS_ROUND = "(r.task_queue, r.namespace, r.job) = (%s::text, %s::text, %s::text)"
# Rounds begin at multiples of the interval, so that they do not drift.
_DUE_AT = "coalesce(r.held_until, date_bin(every, r.started_at, 'epoch') + every)"


class Round(NamedTuple):
    task_queue: str
    namespace: str
    job: str


async def take(
    database: Database, round: Round, interval_seconds: float, hold_seconds: float
) -> float | None:
    """Takes a round that is due, and returns None. Otherwise it returns the seconds until one may be."""
    wait: float | None = await database.call(
        f"""
        WITH given AS (SELECT make_interval(secs => %s) AS every), taken AS (
            INSERT INTO stepmeter.rounds AS r
            VALUES (%s, %s, %s, now(), now() + make_interval(secs => %s), now())
            ON CONFLICT (task_queue, namespace, job)
            DO UPDATE SET started_at = now(), held_until = excluded.held_until
            WHERE (SELECT {_DUE_AT} FROM given) <= now() OR r.started_at > now() + interval '1 minute'
            RETURNING 1)
        SELECT coalesce(
            (SELECT extract(epoch FROM {_DUE_AT} - now()) FROM stepmeter.rounds r, given WHERE {_IS_ROUND}),
            0)::float8
        WHERE NOT EXISTS (TABLE taken)""",
        *(interval_seconds, *round, hold_seconds, *round),
    )
    return wait


async def keep(database: Database, round: Round, hold_seconds: float) -> None:
    """Notes that the worker which has taken a round is still at it."""
    await database.call(
        "UPDATE stepmeter.rounds r SET held_until = now() + make_interval(secs => %s)"
        f" WHERE {_IS_ROUND} AND r.held_until IS NOT NULL",
        *(hold_seconds, *round),
    )


async def finish(database: Database, round: Round, interval_seconds: float) -> float:
    """Ends a round, and returns the seconds until the next."""
    wait: float | None = await database.call(
        "UPDATE stepmeter.rounds r SET held_until = NULL, finished_at = now()"
        f" FROM make_interval(secs => %s) every WHERE {_IS_ROUND}"
        f" RETURNING extract(epoch FROM {_DUE_AT} - now())::float8",
        *(interval_seconds, *round),
    )
    return wait or 0


async def seconds_since_sweep(database: Database, task_queue: str) -> float | None:
    """How long ago a worker last finished a sweep, or None if no worker has begun one."""
    seconds: float | None = await database.call(
        "SELECT extract(epoch FROM now() - max(finished_at))::float8 FROM stepmeter.rounds"
        " WHERE task_queue = %s AND job = %s",
        *(task_queue, SWEEP),
    )
    return seconds


def sweep_is_overdue_after(settings: Settings) -> float:
    """The seconds after one sweep by which the next should have finished, with room for a slow one."""
    interval = settings.sweep_interval_seconds
    return max(3 * interval, 300) + settings.database_sleep_seconds if interval else math.inf
