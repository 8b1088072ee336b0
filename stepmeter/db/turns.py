"""Statements on the line of calls that wait their turn. The rules are in `routines/turns.sql`."""

from collections.abc import Iterable
from dataclasses import dataclass

from stepmeter.core.wire import Need, Payer
from stepmeter.db.database import Database
from stepmeter.db.waiters import Waiter


@dataclass(frozen=True)
class Turn:
    """A call that is to wait in its organization's line."""

    step_key: str
    payer: Payer
    need: Need
    asked_at: float
    """In seconds since 1970. The line is in this order."""


@dataclass(frozen=True)
class Look:
    called: frozenset[str]
    """The step keys, among those that were asked about, whose turn it is."""
    activities: list[Waiter]
    """Where workflows wait for the other steps whose turn it is."""
    seconds: float | None
    """Until a cap that holds someone back has room again."""


async def join(
    database: Database, turn: Turn, seconds: float, namespace: str | None = None, waiter: Waiter | None = None
) -> None:
    """Lists a call for this long. One that is listed already keeps its place."""
    payer, need = turn.payer, turn.need
    activity = (waiter.workflow_id.encode(), waiter.run_id, waiter.activity_id) if waiter else (None,) * 3
    await database.call(
        "INSERT INTO stepmeter.turns (step_key, organization_id, user_id, provider, model, platform_only,"
        " asked_at, expires_at, namespace, workflow_id, run_id, activity_id)"
        " SELECT %s::uuid, o.id, %s::text, %s::text, %s::text, %s::boolean, to_timestamp(%s::float8),"
        " now() + make_interval(secs => %s), %s::text, %b::bytea, %s::text, %s::text"
        " FROM stepmeter.organizations o WHERE o.id = %s::text"
        " ON CONFLICT (step_key) DO UPDATE SET expires_at = excluded.expires_at, told_at = NULL,"
        " run_id = excluded.run_id, activity_id = excluded.activity_id",
        *(turn.step_key, payer["user_id"], need["provider"], need["model"], need["platform_only"]),
        *(turn.asked_at, float(seconds), namespace, *activity, payer["organization_id"]),
    )


async def leave(database: Database, step_key: str, waiter: Waiter | None = None) -> None:
    """Drops a call from the line, unless it waits in another activity than `waiter` by now."""
    await database.call(
        "DELETE FROM stepmeter.turns WHERE step_key = %s::uuid"
        " AND (run_id, activity_id) IS NOT DISTINCT FROM (%s::text, %s::text)",
        *(step_key, waiter and waiter.run_id, waiter and waiter.activity_id),
    )


async def look(
    database: Database,
    organization_id: str,
    namespace: str | None,
    present: Iterable[str],
    rules: str,
    patience_seconds: float,
) -> Look:
    """Calls those for whom there is room. `present` are the step keys of the calls that wait here."""
    reply = await database.call(
        "SELECT stepmeter.look_at_line(%s::text, %s::text, %s::uuid[], %s::jsonb, %s::float8)",
        *(organization_id, namespace, f"{{{','.join(present)}}}", rules, patience_seconds),
    )
    return Look(frozenset(reply["called"]), [Waiter.of(row) for row in reply["activities"]], reply["seconds"])


async def lines(database: Database, namespace: str, pause_seconds: float) -> list[str] | None:
    """The organizations that have a line, or None if none has. It is empty within the pause after a look."""
    found: list[str] | None = await database.call(
        "SELECT stepmeter.lines_to_look_at(space, %s::float8) FROM CAST(%s AS text) space"
        " WHERE EXISTS (SELECT FROM stepmeter.turns WHERE namespace = space)",
        *(pause_seconds, namespace),
    )
    return found
