"""The statements in the life of a step. Each is one round trip, and each can be repeated without harm."""

import json
from datetime import UTC, datetime
from typing import Literal

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.wire import Entry
from stepmeter.db.database import Database
from stepmeter.db.decisions import Decision, Question, SavedKey, Tracked, decision_of, tracked_of
from stepmeter.db.rules import rules as rules

COMMIT_SLICE = 1000
Erase = Literal["all", "remote", "none"]


async def guard(database: Database, question: Question, *, can_wait: bool = False) -> Decision:
    """Decides whether an attempt may call the provider, and on whose key."""
    return decision_of(
        await database.share("guard", question["organization_id"], question, can_wait=can_wait)
    )


async def track(database: Database, entry: Entry, sealed_answer: bytes = b"") -> Tracked:
    """Charges an answered step, unless it has been charged."""
    owner, can_wait = entry["organization_id"], bool(entry["workflow_id_hex"])
    return tracked_of(await database.share("track", owner, entry, sealed_answer, can_wait=can_wait))


async def commit_run(
    database: Database, run_id: str, erase: Erase, recorded_before: datetime | None = None
) -> int:
    """Turns a run's pending journal entries into usage rows, a slice at a time. Returns how many."""
    before = recorded_before and recorded_before.isoformat()
    run, total = {"id": run_id, "recorded_before": before, "erase": erase, "slice": COMMIT_SLICE}, 0
    while True:
        taken: int = (await database.share("commit", run_id, run, can_wait=True))["taken"]
        total += taken
        if taken < COMMIT_SLICE:
            return total


async def track_and_commit(connection: AsyncConnection, entries: list[Entry], rules: str) -> list[Tracked]:
    """Charges and commits the entries of one run, in the caller's transaction."""
    # One statement, because the organizations' other calls wait meanwhile.
    track = "SELECT stepmeter.track(entry, NULL, %s::jsonb) FROM jsonb_array_elements(%s::jsonb) entry"
    replies = await connection.exec_driver_sql(track, (rules, json.dumps(entries)))
    commit = "SELECT stepmeter.commit_run(%s::text, NULL, 'all', %s::integer)"
    await connection.exec_driver_sql(commit, (entries[0]["run_id"], len(entries)))
    return [tracked_of(reply) for reply in replies.scalars()]


async def backdated(connection: AsyncConnection, step_keys: list[str]) -> dict[str, datetime]:
    """For each of these steps that ran before the present period, the start of the period that counts it."""
    statement = """
        SELECT j.step_key, p.starts_at FROM stepmeter.journal j
        JOIN stepmeter.organizations o ON o.id = j.organization_id
        JOIN stepmeter.periods p ON (p.organization_id, p.id) = (o.id, j.period_id)
        WHERE j.step_key = ANY (%s::uuid[])
            AND j.ran_at < (stepmeter.period_at(o, stepmeter.now())).starts_at"""
    rows = await connection.exec_driver_sql(statement, (step_keys,))
    return {row.step_key.hex: row.starts_at.astimezone(UTC) for row in rows}


async def kept_answer(database: Database, step_key: str) -> bytes | None:
    """A step's sealed answer, while the journal keeps it."""
    statement = "SELECT answer FROM stepmeter.journal WHERE step_key = %s::uuid"
    answer: bytes | None = await database.call(statement, step_key)
    return answer


async def give_up(database: Database, step_key: str, started_before: float) -> bytes | None:
    """As `kept_answer`. Without one, no attempt that started before that moment will be charged."""
    statement = "SELECT stepmeter.give_up(%s::uuid, %s::float8)"
    answer: bytes | None = await database.call(statement, step_key, started_before)
    return answer


async def extend_hold(database: Database, step_key: str, attempt_id: str, seconds: float) -> None:
    """Keeps a live call's hold from expiring."""
    await database.call(
        "UPDATE stepmeter.holds SET expires_at = stepmeter.now() + make_interval(secs => %s)"
        " WHERE step_key = %s::uuid AND attempt_id = %s",
        *(float(seconds), step_key, attempt_id),
    )


async def release_hold(database: Database, step_key: str, attempt_id: str) -> None:
    """Frees the credits of an attempt that got no answer."""
    statement = "DELETE FROM stepmeter.holds WHERE step_key = %s::uuid AND attempt_id = %s"
    await database.call(statement, step_key, attempt_id)


async def rest_credential(database: Database, key: SavedKey, seconds: float) -> None:
    """Takes a pool key out of use for a while, unless it has been replaced since it failed."""
    await database.call(
        "UPDATE stepmeter.credentials SET resting_until = stepmeter.now() + make_interval(secs => %s)"
        " WHERE id = %s AND sealed_key = %b",
        *(float(seconds), key.id, key.sealed),
    )
