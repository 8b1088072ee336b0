"""Statements that sum usage. Each reads usage rows and uncommitted journal entries as one."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncResult

from stepmeter.stats import Interval

LABELS = (
    *("user_id", "provider", "model", "model_type"),
    *("provider_type", "credential_source", "source", "source_id"),
)
COUNTS = (
    *("calls", "credits", "input_tokens", "output_tokens", "total_tokens"),
    *("cache_read_tokens", "cache_write_tokens", "reasoning_tokens", "unpriced_calls", "estimated_calls"),
)
RUN_LABELS = ("workflow_id", "run_id", "root_workflow_id")
_LABELS = ", ".join((*LABELS, "team"))
_RUN = ", ".join(RUN_LABELS)
_SUMS = ", ".join(f"sum({name}) AS {name}" for name in (*COUNTS, "cost"))

_SELECTED = """organization_id = :organization_id AND coalesce(period_id = CAST(:period_id AS bigint), true)
    AND (CAST(:user_id AS text) IS NULL OR user_id = :user_id)
    AND (CAST(:team AS text) IS NULL OR team = :team)"""
# A row is dated by its first step. Its `cost_usd` leaves out its `unpriced_calls`, whose cost is unknown.
# An imported row that repeats another period's calls is shown only where that period is not.
_COMMITTED = f"""
    SELECT id, created_at AS ran_at, {_LABELS}, {", ".join(COUNTS)}, cost_usd AS cost, {_RUN}
    FROM stepmeter.usage_rows WHERE {_SELECTED} AND created_at >= :start AND created_at < :end
        AND (NOT is_repeated OR CAST(:period_id AS bigint) IS NOT NULL)"""
# A step is never recorded before it ran, and only `recorded_at` is indexed.
_PENDING = f"""
    SELECT 0 AS id, ran_at, {_LABELS}, 1 AS calls, credits, input_tokens, output_tokens,
        coalesce(input_tokens + output_tokens, input_tokens, output_tokens) AS total_tokens,
        cache_read_tokens, cache_write_tokens, reasoning_tokens, num_nulls(cost_usd) AS unpriced_calls,
        CAST(cost_is_estimated AS integer) AS estimated_calls, cost_usd AS cost,
        workflow_id, CASE WHEN workflow_id <> '' THEN run_id END AS run_id, root_workflow_id
    FROM stepmeter.journal
    WHERE {_SELECTED} AND committed_at IS NULL AND recorded_at >= :start
        AND ran_at >= :start AND ran_at < :end"""


@dataclass(frozen=True)
class Selection:
    """An organization's usage from `start` up to `end`; with `period_id`, only what that period paid for."""

    organization_id: str
    start: datetime
    end: datetime
    period_id: int | None = None
    user_id: str | None = None
    team: str | None = None


async def sums(
    connection: AsyncConnection,
    selection: Selection,
    interval: Interval,
    groupings: Sequence[Sequence[str]],
    limit: int,
    *,
    by_cost: bool = False,
) -> list[list[RowMapping]]:
    """For each grouping, up to `limit` sums by its columns, most credits first.

    `by_cost` ranks them by `platform_cost` instead, which is the cost on the platform's keys.

    The columns are the labels of a usage row, `bucket` (the first day of the interval) and `workflow` (the
    source id, where the source is a workflow).
    """
    names = list(dict.fromkeys(name for grouping in groupings for name in grouping))
    columns = ", ".join(names)
    sets = ", ".join(f"({', '.join(grouping)})" for grouping in groupings)
    totals = f"{_SUMS}, sum(platform_cost) AS platform_cost"
    order = f"{'coalesce(platform_cost, 0) DESC, ' if by_cost else ''}credits DESC, calls DESC, {columns}"
    statement = f"""
        WITH usage AS (
            SELECT *, CAST(date_trunc(:interval, ran_at AT TIME ZONE 'UTC') AS date) AS bucket,
                CASE WHEN source = 'workflow' THEN source_id END AS workflow,
                CASE WHEN provider_type = 'SYSTEM' THEN cost ELSE 0 END AS platform_cost
            FROM ({_COMMITTED} UNION ALL {_PENDING}) both_kinds
        ), finest AS (
            SELECT {columns}, {totals} FROM usage GROUP BY {columns}
        ), grouped AS (
            SELECT grouping({columns}) AS left_out, {columns}, {totals}
            FROM finest GROUP BY GROUPING SETS ({sets})
        ), ranked AS (
            SELECT *, row_number() OVER (PARTITION BY left_out ORDER BY {order}) AS place
            FROM grouped WHERE calls > 0
        )
        SELECT * FROM ranked WHERE place <= :limit ORDER BY left_out, place"""
    # Compiling this statement takes longer than running it.
    await connection.execute(text("SET LOCAL jit = off"))
    rows = await connection.execute(
        text(statement), {**vars(selection), "interval": interval, "limit": limit}
    )
    # grouping() sets one bit for each column that a grouping leaves out, the last column's lowest.
    found: dict[int, list[RowMapping]] = {
        sum(1 << bit for bit, name in enumerate(reversed(names)) if name not in grouping): []
        for grouping in groupings
    }
    for row in rows.mappings():
        found[row["left_out"]].append(row)
    return list(found.values())


async def period_id(connection: AsyncConnection, balance: RowMapping) -> int | None:
    """The period behind a row of `organizations.balances`. It exists once a step has run in it."""
    statement = """
        SELECT id FROM stepmeter.periods
        WHERE organization_id = :id AND quota_type = :quota_type AND starts_at = :starts_at"""
    found: int | None = await connection.scalar(text(statement), dict(balance))
    return found


async def periods(
    connection: AsyncConnection, organization_id: str, limit: int, id: int | None = None
) -> Sequence[RowMapping]:
    """An organization's periods in which a step has run, newest first, or the one with an id.

    `ends_at` is when it really ended, since a change of plan cuts a period short and a trial runs over.
    """
    statement = """
        SELECT * FROM (
            SELECT id, starts_at, coalesce(least(CASE WHEN quota_type <> 'trial' THEN ends_at END,
                lead(starts_at) OVER (ORDER BY starts_at, id)), ends_at) AS ends_at
            FROM stepmeter.periods WHERE organization_id = :organization_id) periods
        WHERE coalesce(id = CAST(:id AS bigint), true) ORDER BY starts_at DESC, id DESC LIMIT :limit"""
    asked = {"organization_id": organization_id, "id": id, "limit": limit}
    return (await connection.execute(text(statement), asked)).mappings().all()


async def ids_like(connection: AsyncConnection, typed: str) -> Sequence[str]:
    """Up to two organizations' ids that differ from a text in nothing but capitals."""
    statement = "SELECT id FROM stepmeter.organizations WHERE lower(id) = lower(:typed) LIMIT 2"
    return (await connection.scalars(text(statement), {"typed": typed})).all()


async def last_row_id(connection: AsyncConnection, selection: Selection) -> int:
    """The newest usage row. Commits hold the organization's lock, so all its later rows have higher ids."""
    # `+ 0`, or the planner may walk the primary key backwards through other organizations' rows.
    statement = f"SELECT coalesce(max(id + 0), 0) FROM ({_COMMITTED}) usage"
    return int((await connection.execute(text(statement), vars(selection))).scalar_one())


async def pending_rows(connection: AsyncConnection, selection: Selection) -> AsyncResult[*tuple[Any, ...]]:
    """Uncommitted entries, folded into rows by label, run and day, oldest first."""
    statement = f"""
        SELECT 0 AS id, min(ran_at) AS ran_at, {_LABELS}, {_RUN}, {_SUMS} FROM ({_PENDING}) entries
        GROUP BY {_LABELS}, {_RUN}, CAST(ran_at AT TIME ZONE 'UTC' AS date) ORDER BY 1"""
    return await connection.stream(text(statement), vars(selection))


async def committed_rows(
    connection: AsyncConnection, selection: Selection, last_id: int, after: RowMapping | None, limit: int
) -> AsyncResult[*tuple[Any, ...]]:
    """The next page of usage rows, oldest first. It goes past `limit` to the end of its last moment."""
    statement = f"""
        SELECT * FROM (
            SELECT * FROM ({_COMMITTED}) usage WHERE id + 0 <= :last_id
            ORDER BY ran_at FETCH FIRST (:limit) ROWS WITH TIES) page
        ORDER BY ran_at, id"""
    start = after["ran_at"] + timedelta.resolution if after else selection.start
    parameters = {**vars(selection), "start": start, "last_id": last_id, "limit": limit}
    return await connection.stream(text(statement), parameters)
