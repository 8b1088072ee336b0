"""Statements behind the list of runs.

`runs` has a row for each commit of a run and each payer. No key is checked, which keeps the commit cheap.
"""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

RECENT = 20_000

_RUN = "namespace, workflow_id, run_id, organization_id"


def _parts(condition: str, most_commits: int | None = None) -> str:
    """The commits, the pending steps and the incidents that meet a condition."""
    return f"""
        (SELECT {_RUN}, workflow, steps, credits, user_ids, false AS is_pending, false AS is_incident,
            last_step_at
            FROM stepmeter.runs WHERE {condition} ORDER BY last_step_at DESC LIMIT {most_commits or "ALL"})
        UNION ALL
        SELECT {_RUN}, CASE WHEN source = 'workflow' THEN source_id END, 1, credits, ARRAY[user_id], true,
            false, last_step_at
        FROM (SELECT *, recorded_at AS last_step_at FROM stepmeter.journal) steps
        WHERE committed_at IS NULL AND {condition}
        UNION ALL
        (SELECT {_RUN}, NULL, 0, 0, ARRAY[user_id], false, NOT is_observed, last_step_at
            FROM (SELECT *, first_at AS last_step_at FROM stepmeter.incidents) incidents
            WHERE {condition} ORDER BY last_step_at DESC LIMIT {most_commits or "ALL"})"""


async def newest(
    connection: AsyncConnection,
    organization_id: str | None,
    span: tuple[datetime, datetime] | tuple[None, None],
    limit: int,
    search: bytes,
    *,
    is_exact: bool,
) -> Sequence[RowMapping]:
    """Runs that had steps in a span, newest first, once for each payer, with all their steps.

    `search` is a whole workflow id, or else part of the workflow id or run id of a run among the latest.
    In a part, capitals do not matter.
    """
    (start, end), chosen = span, "workflow_id = :search" if is_exact else "workflow_id IS NOT NULL"
    if organization_id is not None:
        chosen += " AND organization_id = :organization_id"
    if start is not None:
        chosen += " AND last_step_at >= :start AND last_step_at < :end"
    statement = f"""
        WITH found AS (
            SELECT workflow_id, run_id, organization_id FROM ({_parts(chosen, RECENT)}) parts
            WHERE strpos(lower(encode(workflow_id, 'escape')), lower(encode(:search, 'escape'))) > 0
                OR strpos(run_id, lower(encode(:search, 'escape'))) > 0
            GROUP BY 1, 2, 3 ORDER BY max(last_step_at) DESC LIMIT :limit)
        SELECT {_RUN}, min(workflow) AS workflow, sum(steps) AS steps,
            CAST(sum(credits) AS bigint) AS credits, bool_or(is_pending) AS is_pending,
            bool_or(is_incident) AS has_incidents, max(last_step_at) AS last_step_at,
            jsonb_agg(DISTINCT user_ids) AS users
        FROM ({_parts("workflow_id = ANY (ARRAY(SELECT DISTINCT workflow_id FROM found))")}) parts
        JOIN found USING (workflow_id, run_id, organization_id)
        GROUP BY {_RUN} ORDER BY max(last_step_at) DESC"""
    asked = {"organization_id": organization_id, "search": search, "start": start, "end": end, "limit": limit}
    return (await connection.execute(text(statement), asked)).mappings().all()
