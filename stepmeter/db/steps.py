"""The statements in the life of a step. Each is one round trip, and each can be repeated without harm."""

import json
from datetime import datetime
from typing import Any, Literal

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.database import Database
from stepmeter.settings import Settings

COMMIT_SLICE = 1000
Erase = Literal["all", "remote", "none"]

_TRACK = "SELECT stepmeter.track(%s::jsonb, %b::bytea, %s::jsonb)"
_COMMIT = "SELECT stepmeter.commit_run(%s::text, %s::timestamptz, %s::text, %s::integer)"
# It need not wait for the disk: if a crash takes it back, the entries are pending again for the sweep.
_COMMIT_UNFLUSHED = f"{_COMMIT}, set_config('synchronous_commit', 'off', true)"


def rules(settings: Settings) -> str:
    """The settings that the routines need, as the JSON they take."""

    def enforcement(of_plan: str | None) -> str:
        if settings.self_hosted or settings.enforcement == "off":
            return "off"
        # Without tracking, nothing would ever settle a hold.
        return (of_plan or settings.enforcement) if settings.tracking else "soft"

    plans = {
        name: plan.model_dump(include={"credits", "user_budget", "workflow_budget"}, exclude_none=True)
        | ({"enforcement": enforcement(plan.enforcement)} if plan.enforcement else {})
        for name, plan in settings.plans.items()
    }
    return json.dumps(
        {
            "plans": plans,
            "enforcement": enforcement(None),
            "self_hosted": settings.self_hosted,
            "create_organizations": settings.create_organizations,
            "hold_seconds": settings.hold_seconds,
            "thresholds": sorted(set(settings.alerts.thresholds)) if settings.alerts.enabled else [],
        }
    )


async def guard(database: Database, step: dict[str, Any], rules: str) -> dict[str, Any]:
    """Decides whether an attempt may call the provider, and on whose key."""
    decision: dict[str, Any] = await database.call(
        "SELECT stepmeter.guard(%s::jsonb, %s::jsonb)", json.dumps(step), rules
    )
    return decision


async def track(
    database: Database, entry: dict[str, Any], answer: bytes | None, rules: str
) -> dict[str, Any]:
    """Charges an answered step, unless it has been charged."""
    outcome: dict[str, Any] = await database.call(_TRACK, json.dumps(entry), answer, rules)
    return outcome


async def commit_run(
    database: Database, run_id: str, erase: Erase, recorded_before: datetime | None = None
) -> int:
    """Turns a run's pending journal entries into usage rows, a slice at a time. Returns how many."""
    total = 0
    while True:
        taken: int = await database.call(_COMMIT_UNFLUSHED, run_id, recorded_before, erase, COMMIT_SLICE)
        total += taken
        if taken < COMMIT_SLICE:
            return total


async def track_and_commit(
    connection: AsyncConnection, entries: list[dict[str, Any]], run_id: str, rules: str
) -> list[dict[str, Any]]:
    """Charges and commits entries in the caller's transaction."""
    outcomes = [
        (await connection.exec_driver_sql(_TRACK, (json.dumps(entry), None, rules))).scalar_one()
        for entry in entries
    ]
    await connection.exec_driver_sql(_COMMIT, (run_id, None, "all", len(entries)))
    return outcomes


async def kept_answer(database: Database, step_key: str) -> bytes | None:
    """A step's sealed answer, while the journal keeps it."""
    statement = "SELECT answer FROM stepmeter.journal WHERE step_key = %s::uuid"
    answer: bytes | None = await database.call(statement, step_key)
    return answer


async def extend_hold(database: Database, step_key: str, attempt_id: str, seconds: float) -> None:
    """Keeps a live call's hold from expiring."""
    await database.call(
        "WITH extended AS (UPDATE stepmeter.holds"
        " SET expires_at = stepmeter.now() + make_interval(secs => %s)"
        " WHERE step_key = %s::uuid AND attempt_id = %s) SELECT 1",
        *(float(seconds), step_key, attempt_id),
    )


async def release_hold(database: Database, step_key: str, attempt_id: str) -> None:
    """Frees the credits of an attempt that got no answer."""
    await database.call(
        "WITH released AS (DELETE FROM stepmeter.holds"
        " WHERE step_key = %s::uuid AND attempt_id = %s) SELECT 1",
        *(step_key, attempt_id),
    )


async def rest_credential(database: Database, credential_id: int, sealed_key: bytes, seconds: float) -> None:
    """Takes a pool key out of use for a while, unless it has been replaced since it failed."""
    await database.call(
        "WITH rested AS (UPDATE stepmeter.credentials"
        " SET resting_until = stepmeter.now() + make_interval(secs => %s)"
        " WHERE id = %s AND sealed_key = %b) SELECT 1",
        *(float(seconds), credential_id, sealed_key),
    )
