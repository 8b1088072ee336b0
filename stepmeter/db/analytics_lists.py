"""Statements behind the operator's lists."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import RowMapping, func, select, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.tables import journal
from stepmeter.db.upkeep import BATCH


async def recent_runs(
    connection: AsyncConnection, organization_id: str | None, steps: int, limit: int
) -> Sequence[RowMapping]:
    """The workflow runs behind the latest `steps` journal entries, newest first, once for each payer."""
    run = ("namespace", "workflow_id", "run_id", "organization_id")
    columns = (*run, "source", "source_id", "credits", "recorded_at", "committed_at")
    entries = select(*(journal.c[name] for name in columns))
    if organization_id is not None:
        entries = entries.where(journal.c.organization_id == organization_id)
    latest = entries.order_by(journal.c.recorded_at.desc()).limit(steps).subquery().c
    last_step_at = func.max(latest.recorded_at).label("last_step_at")
    statement = (
        select(
            *(latest[name] for name in run),
            func.min(latest.source_id).filter(latest.source == "workflow").label("workflow"),
            func.count().label("steps"),
            func.sum(latest.credits).label("credits"),
            func.bool_or(latest.committed_at.is_(None)).label("is_pending"),
            last_step_at,
        )
        .where(latest.workflow_id.is_not(None))
        .group_by(*(latest[name] for name in run))
        .order_by(last_step_at.desc())
        .limit(limit)
    )
    return (await connection.execute(statement)).mappings().all()


async def prune_runs(connection: AsyncConnection, before: datetime) -> int:
    """Deletes a batch of old runs."""
    statement = """
        DELETE FROM stepmeter.runs WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM stepmeter.runs WHERE last_step_at < :before
            LIMIT :batch FOR UPDATE SKIP LOCKED))"""
    return (await connection.execute(text(statement), {"before": before, "batch": BATCH})).rowcount
