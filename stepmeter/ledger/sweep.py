"""Finishes what workflows could not: commits their entries, and tidies the journal."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Sequence
from datetime import date, datetime, timedelta

import psycopg
from sqlalchemy import Column, RowMapping
from temporalio.client import Client, WorkflowExecutionStatus
from temporalio.service import RPCError, RPCStatusCode

from stepmeter.accounts.payments import record_due
from stepmeter.accounts.store import Store
from stepmeter.core.errors import DatabaseUnavailable
from stepmeter.core.isolation import failing_alone
from stepmeter.db import (
    analytics_tables,
    books,
    caps,
    months,
    organizations,
    rejections,
    roll_up,
    steps,
    tables,
    upkeep,
)
from stepmeter.db.analytics_margins import shortlist
from stepmeter.db.keyed_holds import keyed_holds
from stepmeter.db.limit_tables import cap_steps
from stepmeter.ledger import alerts
from stepmeter.ledger.failure_refunds import refund_failures
from stepmeter.ledger.metrics import Metrics
from stepmeter.records import SweepReport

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
_KEEP_WINDOWS = timedelta(days=1)
"""After a cap's window has closed: time enough for the last retry of a step that it counted."""
_KEEP_BUDGETS = timedelta(days=400)
"""After a workflow's last step under a budget: longer than a yearly one sleeps."""


async def sweep(store: Store, client: Client) -> SweepReport:
    """Each job is one line here. One that fails is logged, and the next pass tries it again."""
    settings, now = store.settings, await store.run(organizations.now)
    overdue = now - timedelta(seconds=settings.commit_after_seconds)
    forgotten = now - timedelta(days=settings.journal_retention_days)

    await _job("charge rejected entries", rejections.retry(store.database))
    committed = await _job("commit runs", _commit(store, client, overdue))
    await _job("refund failed workflows", refund_failures(store, client))
    await _job("erase old answers", _repeat(store, upkeep.erase_answers, now - _KEEP_ANSWERS))
    await _prune(store, keyed_holds.c.asked_at, forgotten)
    pruned = await _prune(store, tables.journal.c.recorded_at, forgotten)
    pruned += await _prune(store, tables.charged_steps.c.recorded_hour, forgotten)
    await _job("compact the journal", _repeat(store, upkeep.compact, now - _KEEP_WHOLE))
    await _prune(store, tables.given_up_steps.c.started_before, forgotten)
    await _prune(store, analytics_tables.incidents.c.first_at, forgotten)
    await _prune(store, analytics_tables.runs.c.last_step_at, forgotten)
    await _prune(store, tables.workflow_spending.c.last_day, (now - _KEEP_BUDGETS).date())
    await _prune(store, cap_steps.c.closes_at, now - _KEEP_WINDOWS)
    await _job("prune caps' windows", _repeat(store, caps.prune_windows, now - _KEEP_WINDOWS))
    expired = await _prune(store, tables.holds.c.expires_at, now)
    await _job("bring the books up to date", books.catch_up(store.database, now, wait=False))
    await _job("close past months", months.close(store.database, now))
    await _job("roll up usage", roll_up.fold(store.database))
    await _job("rank organizations", shortlist(store.database, store.rules, settings.self_hosted))
    await _job("record the payments that are due", record_due(store))
    alerted = await _job("send alerts", alerts.dispatch(store, client))

    pending, oldest = await store.run(upkeep.backlog)
    Metrics.of(client).backlog(pending, max(now - (oldest or now), timedelta(0)))
    return SweepReport(committed, pruned, expired, alerted, pending)


async def _job(what: str, work: Awaitable[int | None]) -> int:
    """Returns how much the job did, if it counts that."""
    with failing_alone(what):
        return await work or 0
    return 0


async def _prune(store: Store, age: Column[date], before: date) -> int:
    return await _job(f"prune {age.table.name}", _repeat(store, upkeep.prune, age, before))


async def _commit(store: Store, client: Client, overdue: datetime) -> int:
    turns = asyncio.Semaphore(_COMMITS_AT_ONCE)
    stalled: set[str] = set()  # The payers of runs that timed out. Their other runs would too.

    async def commit(run: RowMapping, has_closed: bool) -> int:
        id, payers = run["run_id"], json.dumps(run["payers"])
        erase: steps.Erase = "all" if has_closed or run["workflow_id"] is None else "none"
        before = overdue if erase == "none" else None
        async with turns:
            if payers in stalled or (before and run["oldest"] >= before):
                return 0
            with failing_alone(f"commit the run {id} of {payers}"):
                try:
                    return await steps.commit_run(store.database, id, erase, before)
                except DatabaseUnavailable:
                    stalled.add(payers)
                    raise
                except psycopg.Error:
                    return await rejections.commit_one_by_one(store.database, id, erase)
            return 0

    total, after, is_reachable = 0, "", True
    for _ in range(_MAX_BATCHES):
        runs, closed = await store.run(upkeep.pending_runs, after), set[str]()
        if is_reachable:
            is_reachable = False
            with failing_alone("ask Temporal which runs have closed"):
                closed, is_reachable = await _closed_among(client, runs), True
        total += sum(await asyncio.gather(*(commit(run, run["run_id"] in closed) for run in runs)))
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


async def _repeat(store: Store, batch: Callable[..., Awaitable[int]], *arguments: object) -> int:
    total = 0
    for _ in range(_MAX_BATCHES):
        count = await store.run(batch, *arguments)
        total += count
        if count < upkeep.BATCH:
            break
    return total
