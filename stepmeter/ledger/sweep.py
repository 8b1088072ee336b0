"""Finishes what workflows could not: commits their entries, and tidies the journal."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable, Sequence
from datetime import datetime, timedelta

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection
from temporalio.client import Client, WorkflowExecutionStatus
from temporalio.service import RPCError, RPCStatusCode

from stepmeter.accounts.payments import record_due
from stepmeter.accounts.store import Store
from stepmeter.db import analytics_lists, analytics_margins, incidents, organizations, roll_up, steps, upkeep
from stepmeter.ledger import alerts
from stepmeter.ledger.metrics import Metrics
from stepmeter.records import SweepReport

_logger = logging.getLogger(__name__)

_COMMITS_AT_ONCE = 20
_MOST_DESCRIBED = 50
_RUNS_PER_QUERY = 250
_RPC_TIMEOUT = timedelta(seconds=10)
_CLOSED = (
    WorkflowExecutionStatus.COMPLETED,
    WorkflowExecutionStatus.FAILED,
    WorkflowExecutionStatus.CANCELED,
    WorkflowExecutionStatus.TERMINATED,
    WorkflowExecutionStatus.CONTINUED_AS_NEW,
    WorkflowExecutionStatus.TIMED_OUT,
)
_MAX_BATCHES = 1000
"""Of each kind of work in one pass. The next pass takes the rest."""
_KEEP_ANSWERS = timedelta(hours=1)
"""After a commit that left them: time enough for a retry to find its answer."""
_KEEP_WHOLE = timedelta(days=1)
"""Then a committed entry is compacted."""
_KEEP_BUDGETS = timedelta(days=400)
"""After a workflow's last step under a budget: longer than a yearly one sleeps."""


async def sweep(store: Store, client: Client) -> SweepReport:
    settings = store.settings
    now = await store.run(organizations.now)
    committed = await _commit(store, client, now - timedelta(seconds=settings.commit_after_seconds))
    await _repeat(store, upkeep.erase_answers, now - _KEEP_ANSWERS)
    forgotten = now - timedelta(days=settings.journal_retention_days)
    pruned = await _repeat(store, upkeep.prune, forgotten) + await _repeat(
        store, upkeep.prune_compacted, forgotten
    )
    await _repeat(store, upkeep.compact, now - _KEEP_WHOLE)
    for prune in (upkeep.prune_given_up, incidents.prune, analytics_lists.prune_runs):
        await _repeat(store, prune, forgotten)
    await roll_up.fold(store.database)
    await analytics_margins.shortlist(store.database, store.rules, settings.self_hosted)
    await _repeat(store, upkeep.prune_budgets, now - _KEEP_BUDGETS)
    expired = await _repeat(store, upkeep.drop_expired_holds, now)
    pending, oldest = await store.run(upkeep.backlog)
    Metrics.of(client).backlog(pending, max(now - (oldest or now), timedelta(0)))
    await record_due(store)
    return SweepReport(committed, pruned, expired, await alerts.dispatch(store, client), pending)


async def _commit(store: Store, client: Client, overdue: datetime) -> int:
    turns = asyncio.Semaphore(_COMMITS_AT_ONCE)

    async def commit(run: RowMapping, has_closed: bool) -> int:
        async with turns:
            if has_closed or run["workflow_id"] is None:
                return await steps.commit_run(store.database, run["run_id"], "all")
            if run["oldest"] < overdue:
                return await steps.commit_run(store.database, run["run_id"], "none", overdue)
            return 0

    total, after, is_reachable = 0, "", True
    for _ in range(_MAX_BATCHES):
        runs = await store.run(upkeep.pending_runs, after)
        try:
            closed = await _closed_among(client, runs) if is_reachable else set()
        except RPCError as error:
            _logger.warning("The sweep cannot ask Temporal which runs have closed: %s", error)
            closed, is_reachable = set(), False
        commits = (commit(run, run["run_id"] in closed) for run in runs)
        for outcome in await asyncio.gather(*commits, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
            total += outcome
        if len(runs) < upkeep.BATCH:
            break
        after = runs[-1]["run_id"]
    return total


async def _closed_among(client: Client, runs: Sequence[RowMapping]) -> set[str]:
    """A few runs are asked about one by one. Many are looked up in Temporal's list, which lags by seconds."""
    # Another namespace's runs are its own sweep's to ask about; here they are committed by age.
    ours = [run for run in runs if run["namespace"] == client.namespace and run["workflow_id"]]
    if len(ours) <= _MOST_DESCRIBED:
        return {run["run_id"] for run in ours if await _has_closed(client, run)}
    closed = set()
    for start in range(0, len(ours), _RUNS_PER_QUERY):
        ids = ",".join(json.dumps(run["run_id"]) for run in ours[start : start + _RUNS_PER_QUERY])
        query = f'RunId IN ({ids}) AND ExecutionStatus != "Running"'
        async for found in client.list_workflows(query, rpc_timeout=_RPC_TIMEOUT):
            if found.status in _CLOSED:
                closed.add(found.run_id)
    return closed


async def _has_closed(client: Client, run: RowMapping) -> bool:
    handle = client.get_workflow_handle(run["workflow_id"].decode(), run_id=run["run_id"])
    try:
        description = await handle.describe(rpc_timeout=_RPC_TIMEOUT)
    except RPCError as error:
        if error.status in (RPCStatusCode.NOT_FOUND, RPCStatusCode.INVALID_ARGUMENT):
            return True
        raise
    return description.status in _CLOSED


async def _repeat(
    store: Store, batch: Callable[[AsyncConnection, datetime], Awaitable[int]], moment: datetime
) -> int:
    total = 0
    for _ in range(_MAX_BATCHES):
        count = await store.run(batch, moment)
        total += count
        if count < upkeep.BATCH:
            break
    return total
