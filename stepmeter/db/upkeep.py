"""The sweep's statements. Each takes a bounded batch and passes over rows that others have locked."""

from collections.abc import Sequence
from datetime import date, datetime

from sqlalchemy import (
    Column,
    ColumnElement,
    RowMapping,
    Table,
    any_,
    column,
    delete,
    func,
    select,
    true,
    update,
)
from sqlalchemy.ext.asyncio import AsyncConnection
from sqlalchemy.types import NullType

from stepmeter.db.database import NOW
from stepmeter.db.tables import alerts, journal, organizations, periods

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


def _batch(table: Table, *conditions: ColumnElement[bool]) -> ColumnElement[bool]:
    """Chooses rows by their place on disk, so the table needs no key."""
    place = column("ctid", NullType())
    rows = select(place).select_from(table).where(*conditions).correlate(None)
    return place == any_(func.array(rows.limit(BATCH).with_for_update(skip_locked=True).scalar_subquery()))


async def erase_answers(connection: AsyncConnection, committed_before: datetime) -> int:
    """Erases a batch of the answers that outlived their commit."""
    batch = _batch(journal, journal.c.answer.is_not(None), journal.c.committed_at < committed_before)
    return (await connection.execute(update(journal).where(batch).values(answer=None))).rowcount


async def prune(connection: AsyncConnection, age: Column[date], before: date) -> int:
    """Deletes a batch of the rows whose `age` is before a moment. A journal entry must also be committed."""
    is_done = journal.c.committed_at.is_not(None) if age.table is journal else true()
    return (
        await connection.execute(delete(age.table).where(_batch(age.table, age < before, is_done)))
    ).rowcount


async def compact(connection: AsyncConnection, recorded_before: datetime) -> int:
    """Cuts a batch of committed entries down to what stops a second charge."""
    return int(await connection.scalar(select(func.stepmeter.compact(recorded_before, BATCH))) or 0)


async def waiting_alerts(connection: AsyncConnection) -> Sequence[RowMapping]:
    """A batch of the alerts that Temporal has not been given yet."""
    statement = (
        select(alerts, periods.c.starts_at, periods.c.ends_at, organizations.c.plan)
        .select_from(alerts.join(periods).join(organizations))
        .where(alerts.c.dispatched_at.is_(None))
        .order_by(alerts.c.created_at, alerts.c.threshold)
        .limit(BATCH)
    )
    return (await connection.execute(statement)).mappings().all()


async def mark_dispatched(connection: AsyncConnection, alert_id: str) -> None:
    """Notes that Temporal has an alert."""
    await connection.execute(update(alerts).filter_by(id=alert_id).values(dispatched_at=NOW))
