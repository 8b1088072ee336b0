"""Entries that PostgreSQL rejects although it is working, as when a constraint forbids one. Each fails alone.

`Database` turns an outage into one of Stepmeter's errors, so an error that is still psycopg's is a rejection.
"""

import json
import logging

import psycopg

from stepmeter.core.errors import DatabaseUnavailable
from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import label, shorten
from stepmeter.core.wire import Entry
from stepmeter.db import steps
from stepmeter.db.database import Database
from stepmeter.db.decisions import Tracked

_logger = logging.getLogger(__name__)


# The hold lasts as long as the step's period. An overdue period has no known end, so there it lasts a year.
_HOLD = """
    WITH flagged AS (UPDATE stepmeter.organizations SET had_rejected_entry = true WHERE id = %s),
        ended AS (DELETE FROM stepmeter.holds WHERE step_key = %s::uuid AND attempt_id <> 'rejected')
    SELECT stepmeter.hold(
        entry, entry #> '{ticket,budgets}', (entry ->> 'credits')::bigint, '{"hold_seconds": 0}',
        CASE WHEN ran_at < ends_at THEN ends_at ELSE stepmeter.now() + interval '1 year' END)
    FROM CAST(%s AS jsonb) entry,
        jsonb_to_record(entry -> 'ticket') AS period(ran_at timestamptz, ends_at timestamptz)"""
_FORGET = """
    WITH charged AS (DELETE FROM stepmeter.rejected_entries WHERE step_key = %s RETURNING step_key)
    DELETE FROM stepmeter.holds WHERE step_key IN (TABLE charged)"""
_HELD_FIELDS = ("step_key", "organization_id", "team", "provider", "model", "credits", "ticket")


async def track_or_set_aside(database: Database, entry: Entry, sealed_answer: bytes) -> Tracked:
    """Until `retry` has charged an entry that is set aside, its credits are held and the audit lists it."""
    try:
        return await steps.track(database, entry, sealed_answer)
    except psycopg.Error as error:
        reason = shorten(str(error), 300)
    key, user = entry["step_key"], entry["user_id"] and label(entry["user_id"])
    _logger.error("PostgreSQL rejects step %s, so it is set aside for the sweep to retry: %s", key, reason)
    # The hold comes first, so that there is never one without a row from which `retry` would free it.
    with failing_alone(f"hold the credits of the rejected step {key}"):
        held = {name: entry.get(name) for name in _HELD_FIELDS} | {"attempt_id": "rejected", "user_id": user}
        await database.call(_HOLD, entry["organization_id"], key, json.dumps(held))
    await database.call(
        "INSERT INTO stepmeter.rejected_entries SELECT %s::uuid, id, %s::text, %s::text, %s::text"
        " FROM stepmeter.organizations WHERE id = %s ON CONFLICT DO NOTHING",
        *(key, user, json.dumps({**entry, "user_id": None}), reason, entry["organization_id"]),
    )
    return Tracked("rejected", credits=0, alerted=False, earlier_answer=None)


async def retry(database: Database) -> None:
    """Charges entries that were set aside. They are drawn at random, so that none holds up the others."""
    drawn = "SELECT jsonb_agg(r) FROM (TABLE stepmeter.rejected_entries ORDER BY random() LIMIT 100) r"
    stalled: set[str] = set()  # The organizations whose entry timed out. Their other entries would too.
    for row in await database.call(drawn) or ():
        if row["organization_id"] in stalled:
            continue
        with failing_alone(f"charge the rejected step {row['step_key']}"):
            try:
                await steps.track(database, json.loads(row["entry"]) | {"user_id": row["user_id"]})
            except DatabaseUnavailable:
                stalled.add(row["organization_id"])
                raise
            await database.call(_FORGET, row["step_key"])


async def commit_one_by_one(database: Database, run_id: str, erase: steps.Erase) -> int:
    """For a run whose commit was rejected. The entry at fault stays pending, and so still counts."""
    pending = "SELECT jsonb_agg(step_key) FROM stepmeter.journal WHERE run_id = %s AND committed_at IS NULL"
    commit = """
        SELECT stepmeter.commit_steps(ARRAY[step_key], run_id, %s) FROM (
            SELECT step_key, run_id FROM stepmeter.journal, stepmeter.organizations o
            WHERE o.id = organization_id AND step_key = %s FOR NO KEY UPDATE OF o) locked"""
    total = 0
    for key in await database.call(pending, run_id) or ():
        with failing_alone(f"commit the step {key}"):
            total += await database.call(commit, erase, key)
    return total
