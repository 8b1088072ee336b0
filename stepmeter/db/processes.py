"""The processes that use this database. Their times are the server's own, not the ledger's clock."""

import json
import uuid
from dataclasses import asdict, dataclass

from stepmeter.db.database import Database

# A row's `database_oid` tells whether it came with a copy of the database.
_HERE = "(SELECT oid::bigint FROM pg_database WHERE datname = current_database())"
_RECENT = f"""
    SELECT jsonb_agg(seen ORDER BY identity) FROM (
        SELECT id, identity, namespace, task_queue, terms, revision, live_until > now() AS is_live
        FROM stepmeter.processes WHERE database_oid = {_HERE}) seen"""


@dataclass(frozen=True)
class Process:
    id: str
    identity: str
    """Its name in Temporal."""
    namespace: str
    task_queue: str
    terms: dict[str, str]
    """By setting, a digest of those that decide a charge."""
    is_live: bool = True
    revision: str | None = None
    """The latest revision of the schema that its release knows. Release 0.2 does not say."""


async def beat(database: Database, process: Process, beats: int, live_seconds: float) -> list[Process]:
    """Notes that a process is there, and forgets a batch of those that have long gone. Returns the others."""
    rows = await database.call(
        f"""
        WITH forgotten AS (
            DELETE FROM stepmeter.processes WHERE id IN (
                SELECT id FROM stepmeter.processes WHERE live_until < now() - interval '10 minutes'
                    AND id <> %s::uuid LIMIT 100 FOR UPDATE SKIP LOCKED)
        ), noted AS (
            INSERT INTO stepmeter.processes AS kept
            SELECT id, %s::bigint, {_HERE}, identity, namespace, task_queue, terms,
                now() + %s::float8 * interval '1 second', revision
            FROM jsonb_populate_record(NULL::stepmeter.processes, %s::jsonb)
            ON CONFLICT (id) DO UPDATE SET beats = greatest(kept.beats, excluded.beats),
                database_oid = excluded.database_oid, live_until = excluded.live_until)
        {_RECENT}""",
        process.id,
        beats,
        live_seconds,
        json.dumps(asdict(process)),
    )
    return [Process(**row) for row in rows or () if uuid.UUID(row["id"]) != uuid.UUID(process.id)]


async def has_beaten(database: Database, process_id: str, beats: int) -> bool:
    """Whether a process made its beat of that number in this database."""
    found = await database.call(
        "SELECT 1 FROM stepmeter.processes WHERE id = %s::uuid AND beats >= %s::bigint"
        f" AND database_oid = {_HERE}",
        process_id,
        beats,
    )
    return found is not None


async def recent(database: Database) -> list[Process]:
    """Those that live, and those that lately did."""
    return [Process(**row) for row in await database.call(_RECENT) or ()]
