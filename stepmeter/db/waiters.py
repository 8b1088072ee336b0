"""Statements on the steps that wait for credits."""

import json
from dataclasses import dataclass
from typing import Self

from stepmeter.core.wire import Need, Payer
from stepmeter.db.database import Database


@dataclass(frozen=True)
class Waiter:
    """A step, and the activity in which it waits."""

    step_key: str
    workflow_id: str
    run_id: str
    activity_id: str

    @classmethod
    def of(cls, row: list[str]) -> Self:
        """Reads one from a routine's reply, in which the workflow's id is in hexadecimal."""
        step_key, workflow_id, run_id, activity_id = row
        return cls(step_key, bytes.fromhex(workflow_id).decode(), run_id, activity_id)


async def park(
    database: Database, namespace: str, waiter: Waiter, payer: Payer, need: Need, seconds: float
) -> None:
    """Lists a step as waiting for this long. One that was listed before keeps its place in the line."""
    labelled = {**need, "team": payer["team"]} if "team" in payer else need
    await database.call(
        "INSERT INTO stepmeter.waiters"
        " SELECT %s::uuid, %s::text, %s::text, %s::jsonb, %s::text, %b::bytea, %s::text, %s::text,"
        " now(), now() + make_interval(secs => %s)"
        " ON CONFLICT (step_key) DO UPDATE SET user_id = excluded.user_id, need = excluded.need,"
        " run_id = excluded.run_id, activity_id = excluded.activity_id, expires_at = excluded.expires_at,"
        " woken_at = NULL",
        *(waiter.step_key, payer["organization_id"], payer["user_id"], json.dumps(labelled), namespace),
        *(waiter.workflow_id.encode(), waiter.run_id, waiter.activity_id, float(seconds)),
    )


async def wake(
    database: Database, namespace: str, rules: str, pause: float, most: int
) -> list[Waiter] | None:
    """The steps to wake now, or None if no step waits. It is empty within `pause` seconds of another look."""
    rows = await database.call(
        "SELECT stepmeter.wake(space, %s::jsonb, %s::float8, %s::integer) FROM CAST(%s AS text) space"
        " WHERE EXISTS (SELECT FROM stepmeter.waiters WHERE namespace = space)",
        *(rules, pause, most, namespace),
    )
    return None if rows is None else [Waiter.of(row) for row in rows]


async def forget(database: Database, waiter: Waiter) -> None:
    """Drops a step whose activity has ended, unless it waits in another by now."""
    statement = "DELETE FROM stepmeter.waiters WHERE step_key = %s::uuid AND run_id = %s AND activity_id = %s"
    await database.call(statement, waiter.step_key, waiter.run_id, waiter.activity_id)
