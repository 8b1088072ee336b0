"""Finishes what workflows could not: commits their entries, and tidies the journal."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection
from temporalio.client import Client, WorkflowExecutionStatus
from temporalio.service import RPCError, RPCStatusCode

from stepmeter.accounts.store import Store
from stepmeter.db import analytics_lists, incidents, organizations, roll_up, steps, upkeep
from stepmeter.ledger import alerts
from stepmeter.ledger.metrics import Metrics
from stepmeter.records import SweepReport

_logger = logging.getLogger(__name__)

_RUNS_AT_ONCE = 4
_MAX_BATCHES = 1000
"""Of each kind of work in one pass. The next pass takes the rest."""
_KEEP_ANSWERS = timedelta(hours=1)
"""After a commit that left them: time enough for a retry to find its answer."""
_KEEP_BUDGETS = timedelta(days=400)
"""After a workflow's last step under a budget: longer than a yearly one sleeps."""


async def sweep(store: Store, client: Client) -> SweepReport:
    settings = store.settings
    async with store.database.transaction() as connection:
        now = await organizations.now(connection)
    committed = await _commit(store, client, now - timedelta(seconds=settings.commit_after_seconds))
    await _repeat(store, upkeep.erase_answers, now - _KEEP_ANSWERS)
    forgotten = now - timedelta(days=settings.journal_retention_days)
    pruned = await _repeat(store, upkeep.prune, forgotten)
    for prune in (incidents.prune, analytics_lists.prune_runs):
        await _repeat(store, prune, forgotten)
    await roll_up.fold(store.database)
    await _repeat(store, upkeep.prune_budgets, now - _KEEP_BUDGETS)
    expired = await _repeat(store, upkeep.drop_expired_holds, now)
    async with store.database.transaction() as connection:
        pending, oldest = await upkeep.backlog(connection)
    Metrics.of(client).backlog(pending, max(now - (oldest or now), timedelta(0)))
    return SweepReport(committed, pruned, expired, await alerts.dispatch(store, client), pending)


async def _commit(store: Store, client: Client, overdue: datetime) -> int:
    turns = asyncio.Semaphore(_RUNS_AT_ONCE)
    reachable = True

    async def commit(run: RowMapping) -> int:
        nonlocal reachable
        async with turns:
            try:
                closed = reachable and await _has_closed(client, run)
            except RPCError as error:
                _logger.warning("The sweep cannot ask Temporal which runs have closed: %s", error)
                closed = reachable = False
            if closed:
                return await steps.commit_run(store.database, run["run_id"], "all")
            if run["oldest"] < overdue:
                return await steps.commit_run(store.database, run["run_id"], "none", overdue)
            return 0

    total, after = 0, ""
    for _ in range(_MAX_BATCHES):
        async with store.database.transaction() as connection:
            runs = await upkeep.pending_runs(connection, after)
        for outcome in await asyncio.gather(*map(commit, runs), return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
            total += outcome
        if len(runs) < upkeep.BATCH:
            break
        after = runs[-1]["run_id"]
    return total


async def _has_closed(client: Client, run: RowMapping) -> bool:
    # Another namespace's runs are its own sweep's to ask about; here they are committed by age.
    if run["namespace"] != client.namespace:
        return False
    handle = client.get_workflow_handle(run["workflow_id"].decode(), run_id=run["run_id"])
    try:
        description = await handle.describe(rpc_timeout=timedelta(seconds=10))
    except RPCError as error:
        if error.status in (RPCStatusCode.NOT_FOUND, RPCStatusCode.INVALID_ARGUMENT):
            return True
        raise
    return description.status in (
        WorkflowExecutionStatus.COMPLETED,
        WorkflowExecutionStatus.FAILED,
        WorkflowExecutionStatus.CANCELED,
        WorkflowExecutionStatus.TERMINATED,
        WorkflowExecutionStatus.CONTINUED_AS_NEW,
        WorkflowExecutionStatus.TIMED_OUT,
    )


async def _repeat(
    store: Store, batch: Callable[[AsyncConnection, datetime], Awaitable[int]], moment: datetime
) -> int:
    total = 0
    for _ in range(_MAX_BATCHES):
        async with store.database.transaction() as connection:
            count = await batch(connection, moment)
        total += count
        if count < upkeep.BATCH:
            break
    return total
