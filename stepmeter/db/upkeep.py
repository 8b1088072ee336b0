"""The sweep's statements. Each takes a bounded batch and passes over rows that others have locked."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import RowMapping, func, select, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.tables import journal

BATCH = 1000


async def pending_runs(connection: AsyncConnection, after: str) -> Sequence[RowMapping]:
    """The next batch of runs that have uncommitted entries, each with its oldest and who pays."""
    statement = (
        select(journal.c.run_id, journal.c.namespace, journal.c.workflow_id)
        .add_columns(func.min(journal.c.recorded_at).label("oldest"))
        .add_columns(func.array_agg(journal.c.organization_id.distinct()).label("payers"))
        .where(journal.c.committed_at.is_(None), journal.c.run_id > after)
        .group_by(journal.c.run_id, journal.c.namespace, journal.c.workflow_id)
        .order_by(journal.c.run_id)
        .limit(BATCH)
    )
    return (await connection.execute(statement)).mappings().all()


async def backlog(connection: AsyncConnection) -> tuple[int, datetime | None]:
    """How many entries are uncommitted, and since when the oldest is."""
    statement = select(func.count(), func.min(journal.c.recorded_at)).where(journal.c.committed_at.is_(None))
    count, oldest = (await connection.execute(statement)).one()
    return count, oldest


def _batch(table: str, condition: str) -> str:
    """Chooses rows by their place on disk, so the table needs no key."""
    rows = f"SELECT ctid FROM stepmeter.{table} WHERE {condition} LIMIT {BATCH} FOR UPDATE SKIP LOCKED"
    return f"ctid = ANY (ARRAY({rows}))"


async def erase_answers(connection: AsyncConnection, committed_before: datetime) -> int:
    """Erases a batch of the answers that outlived their commit."""
    batch = _batch("journal", "answer IS NOT NULL AND committed_at < :before")
    statement = text(f"UPDATE stepmeter.journal SET answer = NULL WHERE {batch}")
    return (await connection.execute(statement, {"before": committed_before})).rowcount


async def prune(connection: AsyncConnection, before: datetime, table: str, age: str, only: str) -> int:
    """Deletes a batch of the rows whose column `age` is before a moment, and for which `only` is true."""
    statement = text(f"DELETE FROM stepmeter.{table} WHERE {_batch(table, f'{age} < :before AND {only}')}")
    return (await connection.execute(statement, {"before": before})).rowcount


async def compact(connection: AsyncConnection, recorded_before: datetime) -> int:
    """Cuts a batch of committed entries down to what stops a second charge."""
    return int(await connection.scalar(select(func.stepmeter.compact(recorded_before, BATCH))) or 0)


async def waiting_alerts(connection: AsyncConnection) -> Sequence[RowMapping]:
    """A batch of the alerts that Temporal has not been given yet. Only a full cap's has a `reason`."""
    statement = """
        (SELECT a.id, a.created_at, a.threshold, a.used, a.credit_limit, a.organization_id, o.plan,
            p.starts_at, p.ends_at, NULL AS reason
        FROM stepmeter.alerts a JOIN stepmeter.organizations o ON o.id = a.organization_id
        JOIN stepmeter.periods p ON (p.organization_id, p.id) = (o.id, a.period_id)
        WHERE a.dispatched_at IS NULL ORDER BY a.created_at, a.threshold LIMIT :most)
        UNION ALL
        (SELECT a.id, a.created_at, 100, w.used, a.cap_limit, o.id, o.plan, w.opens_at, w.closes_at, w.cap
        FROM stepmeter.cap_alerts a JOIN stepmeter.cap_windows w ON w.id = a.window_id
        JOIN stepmeter.organizations o ON o.id = w.organization_id
        WHERE a.dispatched_at IS NULL ORDER BY a.created_at LIMIT :most)
        ORDER BY created_at, threshold"""
    return (await connection.execute(text(statement), {"most": BATCH})).mappings().all()


async def mark_dispatched(connection: AsyncConnection, alert_id: str) -> None:
    """Notes that Temporal has an alert."""
    change = "SET dispatched_at = stepmeter.now() WHERE id = :id AND dispatched_at IS NULL"
    statement = f"WITH of_cap AS (UPDATE stepmeter.cap_alerts {change}) UPDATE stepmeter.alerts {change}"
    await connection.execute(text(statement), {"id": alert_id})
