"""Statements behind the list of runs."""

from collections.abc import Sequence

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

RECENT = 20_000

_RUN = "namespace, workflow_id, run_id, organization_id"


async def runs(
    connection: AsyncConnection, organization_id: str | None, search: bytes, limit: int, *, is_exact: bool
) -> Sequence[RowMapping]:
    """Runs, newest first, once for each payer.

    `search` is a whole workflow id, or else part of the workflow id or run id of a run among the latest.
    """
    chosen = "workflow_id = :search" if is_exact else "workflow_id IS NOT NULL"
    if organization_id is not None:
        chosen += " AND organization_id = :organization_id"
    statement = f"""
        SELECT {_RUN}, min(workflow) AS workflow, sum(steps) AS steps,
            CAST(sum(credits) AS bigint) AS credits, bool_or(is_pending) AS is_pending,
            max(last_step_at) AS last_step_at
        FROM (
            (SELECT {_RUN}, workflow, steps, credits, false AS is_pending, last_step_at FROM stepmeter.runs
                WHERE {chosen} ORDER BY last_step_at DESC LIMIT {RECENT})
            UNION ALL
            SELECT {_RUN}, CASE WHEN source = 'workflow' THEN source_id END, 1, credits, true, recorded_at
            FROM stepmeter.journal WHERE committed_at IS NULL AND {chosen}
        ) parts
        WHERE position(:search IN workflow_id) > 0 OR position(:search IN convert_to(run_id, 'UTF8')) > 0
        GROUP BY {_RUN} ORDER BY max(last_step_at) DESC LIMIT :limit"""
    parameters = {"organization_id": organization_id, "search": search, "limit": limit}
    return (await connection.execute(text(statement), parameters)).mappings().all()
