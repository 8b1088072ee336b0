"""Finishes what workflows could not: commits their entries, and tidies the journal."""

import asyncio
import json
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple

import psycopg
from sqlalchemy import RowMapping
from temporalio.client import Client, WorkflowExecutionStatus
from temporalio.service import RPCError, RPCStatusCode

from stepmeter.accounts.payments import record_due
from stepmeter.accounts.store import Store
from stepmeter.core.errors import DatabaseUnavailable
from stepmeter.core.isolation import failing_alone
from stepmeter.db import books, caps, chores, months, organizations, rejections, roll_up, steps, upkeep
from stepmeter.db.analytics_margins import shortlist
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


class _Job(NamedTuple):
    what: str
    condition: str
    """The job is skipped unless this is true. See `db/chores.py`."""
    work: Callable[[datetime], Awaitable[int | None]]
    """It is given the time, and returns how much it did, if it counts that."""


async def sweep(store: Store, client: Client) -> SweepReport:
    """Does each job that has work. One that fails is logged, and the next pass tries it again."""
    jobs, done, outlook = _jobs(store, client), Counter[str](), None
    for place, job in enumerate(jobs):
        outlook = outlook or await _look(store, jobs)
        if outlook.holds[place]:
            with failing_alone(job.what):
                done[job.what] = await job.work(outlook.now) or 0
            # This job may have made work for a later one.
            outlook = outlook if all(outlook.holds) else None

    async with store.database.transaction() as connection:
        now, (pending, oldest) = await organizations.now(connection), await upkeep.backlog(connection)
    Metrics.of(client).backlog(pending, max(now - (oldest or now), timedelta(0)))
    pruned = done["prune journal"] + done["prune charged_steps"]
    return SweepReport(done["commit runs"], pruned, done["prune holds"], done["send alerts"], pending)


def _jobs(store: Store, client: Client) -> list[_Job]:
    settings, database = store.settings, store.database
    commit_after = timedelta(seconds=settings.commit_after_seconds)
    retention = timedelta(days=settings.journal_retention_days)
    has_old_entries = chores.older("journal", "recorded_at", _KEEP_WHOLE)
    has_old_windows = chores.old_windows(_KEEP_WINDOWS)
    return [
        _Job("charge rejected entries", chores.REJECTED_ENTRIES, lambda _: rejections.retry(database)),
        _Job("commit runs", chores.PENDING_ENTRIES, lambda now: _commit(store, client, now - commit_after)),
        _Job("refund failed workflows", chores.REFUNDABLE_RUNS, lambda _: refund_failures(store, client)),
        _tidying(store, "erase old answers", chores.LEFTOVER_ANSWERS, upkeep.erase_answers, _KEEP_ANSWERS),
        _pruning(store, "keyed_holds", "asked_at", retention),
        _pruning(store, "journal", "recorded_at", retention, only="committed_at IS NOT NULL"),
        _pruning(store, "charged_steps", "recorded_hour", retention),
        _tidying(store, "compact the journal", has_old_entries, upkeep.compact, _KEEP_WHOLE),
        _pruning(store, "given_up_steps", "started_before", retention),
        _pruning(store, "incidents", "first_at", retention),
        _pruning(store, "runs", "last_step_at", retention),
        _pruning(store, "workflow_spending", "last_day", _KEEP_BUDGETS),
        _pruning(store, "cap_steps", "closes_at", _KEEP_WINDOWS),
        _pruning(store, "observed_steps", "counted_at", _KEEP_WINDOWS),
        _tidying(store, "prune caps' windows", has_old_windows, caps.prune_windows, _KEEP_WINDOWS),
        _pruning(store, "holds", "expires_at", timedelta(0)),
        _Job(
            "bring the books up to date", chores.BOOKS_BEHIND, partial(books.catch_up, database, wait=False)
        ),
        _Job("close past months", chores.PAST_MONTHS, partial(months.close, database)),
        _Job("roll up usage", chores.ROLL_UP_BEHIND, lambda _: roll_up.fold(database)),
        _Job(
            "rank organizations",
            chores.many_organizations(),
            lambda _: shortlist(database, store.rules, settings.self_hosted),
        ),
        _Job("record the payments that are due", chores.SOMETHING_SOLD, lambda _: record_due(store)),
        _Job("send alerts", chores.PAYMENTS_OR_ALERTS, lambda _: alerts.dispatch(store, client)),
    ]


def _tidying(
    store: Store, what: str, condition: str, batch: Callable[..., Awaitable[int]], kept: timedelta
) -> _Job:
    """A job that repeats a statement on what is older than `kept`, until a batch is no longer full."""

    async def work(now: datetime) -> int:
        total = 0
        for _ in range(_MAX_BATCHES):
            total += (count := await store.run(batch, now - kept))
            if count < upkeep.BATCH:
                break
        return total

    return _Job(what, condition, work)


def _pruning(store: Store, table: str, age: str, kept: timedelta, only: str = "true") -> _Job:
    prune = partial(upkeep.prune, table=table, age=age, only=only)
    return _tidying(store, f"prune {table}", chores.older(table, age, kept, only), prune, kept)


async def _look(store: Store, jobs: Sequence[_Job]) -> chores.Outlook:
    with failing_alone("see which of the sweep's jobs have work"):
        return await chores.look(store.database, [job.condition for job in jobs])
    # One locked or broken table must not stop the jobs that do not need it.
    return chores.Outlook(await store.run(organizations.now), [True] * len(jobs))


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
