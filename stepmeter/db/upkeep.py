"""The sweep's statements. Each takes a bounded batch and passes over rows that others have locked."""

from collections.abc import Sequence
from datetime import UTC, datetime

from sqlalchemy import Column, ColumnElement, RowMapping, Select, delete, func, select, tuple_, update
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.database import NOW
from stepmeter.db.tables import (
    alerts,
    charged_steps,
    given_up_steps,
    holds,
    journal,
    organizations,
    periods,
    workflow_spending,
)

BATCH = 1000


async def pending_runs(connection: AsyncConnection, after: str) -> Sequence[RowMapping]:
    """The next batch of runs that have uncommitted entries, each with its oldest."""
    statement = (
        select(journal.c.run_id, journal.c.namespace, journal.c.workflow_id)
        .add_columns(func.min(journal.c.recorded_at).label("oldest"))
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


def _committed(*conditions: ColumnElement[bool]) -> Select[str]:
    entries = select(journal.c.step_key).where(journal.c.committed_at.is_not(None), *conditions)
    return entries.limit(BATCH).with_for_update(skip_locked=True)


async def erase_answers(connection: AsyncConnection, committed_before: datetime) -> int:
    """Erases a batch of the answers that outlived their commit."""
    batch = _committed(journal.c.answer.is_not(None), journal.c.committed_at < committed_before)
    return (
        await connection.execute(update(journal).where(journal.c.step_key.in_(batch)).values(answer=None))
    ).rowcount


async def prune(connection: AsyncConnection, recorded_before: datetime) -> int:
    """Deletes a batch of old, committed entries."""
    batch = _committed(journal.c.recorded_at < recorded_before)
    return (await connection.execute(delete(journal).where(journal.c.step_key.in_(batch)))).rowcount


async def compact(connection: AsyncConnection, recorded_before: datetime) -> int:
    """Cuts a batch of committed entries down to what stops a second charge."""
    return int(await connection.scalar(select(func.stepmeter.compact(recorded_before, BATCH))) or 0)


async def prune_compacted(connection: AsyncConnection, recorded_before: datetime) -> int:
    """Deletes a batch of old, compacted entries."""
    return await _prune_steps(connection, charged_steps.c.recorded_hour, recorded_before)


async def prune_given_up(connection: AsyncConnection, started_before: datetime) -> int:
    """Forgets a batch of the steps whose attempts have long ended."""
    return await _prune_steps(connection, given_up_steps.c.started_before, started_before)


async def _prune_steps(connection: AsyncConnection, age: Column[datetime], before: datetime) -> int:
    key = age.table.c.step_key
    batch = select(key).where(age < before).limit(BATCH).with_for_update(skip_locked=True)
    return (await connection.execute(delete(age.table).where(key.in_(batch)))).rowcount


async def prune_budgets(connection: AsyncConnection, idle_since: datetime) -> int:
    """Deletes a batch of the counts of workflows that have long stopped spending."""
    key = (workflow_spending.c.organization_id, workflow_spending.c.scope)
    idle = select(*key).where(workflow_spending.c.last_day < idle_since.astimezone(UTC).date())
    batch = idle.limit(BATCH).with_for_update(skip_locked=True)
    return (await connection.execute(delete(workflow_spending).where(tuple_(*key).in_(batch)))).rowcount


async def drop_expired_holds(connection: AsyncConnection, moment: datetime) -> int:
    """Deletes a batch of the holds that have stopped counting."""
    key = (holds.c.step_key, holds.c.attempt_id)
    batch = select(*key).where(holds.c.expires_at <= moment).limit(BATCH).with_for_update(skip_locked=True)
    return (await connection.execute(delete(holds).where(tuple_(*key).in_(batch)))).rowcount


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
