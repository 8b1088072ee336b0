"""Finds out whether Stepmeter's own work is getting done, for `stepmeter check`, `/checks` and `/metrics`.

Every figure is read from PostgreSQL or Temporal when it is asked for, so none of them needs a worker.
"""

import asyncio
import json
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from temporalio.api.enums.v1 import TaskQueueType
from temporalio.api.taskqueue.v1 import TaskQueue
from temporalio.api.workflowservice.v1 import DescribeTaskQueueRequest
from temporalio.client import Client
from temporalio.service import RPCError

from stepmeter.accounts.store import Store
from stepmeter.client.connection import check_namespace
from stepmeter.core.errors import InvalidRequest, StepmeterError
from stepmeter.core.text import count, quoted
from stepmeter.db import billing, organizations, payments, processes, rounds, schema, upkeep
from stepmeter.db.processes import Process
from stepmeter.workflows.billing import BILLING

TIMEOUT_SECONDS = 4
"""For each of the two rounds of questions, so that both fit in the 10 seconds of a Prometheus scrape."""
# A poll lasts a minute, and Temporal remembers a worker for five.
_POLLED_WITHIN = timedelta(seconds=90)
_EVENTS_ARE_LATE_AFTER = timedelta(minutes=10)
_PAYMENTS_ARE_STUCK_AFTER = timedelta(hours=1)

State = Literal["ok", "failed", "unknown"]


@dataclass(frozen=True)
class Gauge:
    name: str
    help: str
    value: float


@dataclass(frozen=True)
class Verdict:
    state: State
    detail: str
    """For a failure, it ends in the remedy."""
    gauges: Sequence[Gauge] = ()


async def examine(
    store: Store, connect: Callable[[], Awaitable[Client]], only: Collection[str] = ()
) -> dict[str, Verdict]:
    """Returns each check's verdict by its name. A check is `unknown` if a server that it needs is away."""
    client: Client | None = None

    async def reach_temporal() -> Verdict:
        nonlocal client
        await check_namespace(connected := await connect())
        client = connected
        return Verdict("ok", "Temporal answers.")

    database, temporal = await asyncio.gather(_bounded(_database(store)), _bounded(reach_temporal()))
    has_database = database.state == "ok"
    asked = {
        "worker": _worker(store, client, has_database) if client else None,
        "late_events": _late_events(store, client) if client else None,
        "unresolved_events": _unresolved_events(store) if has_database else None,
        "stuck_payments": _stuck_payments(store) if has_database else None,
        "failed_payments": _failed_payments(store) if has_database else None,
        "sweep": sweep(store) if has_database else None,
    }
    found = await asyncio.gather(*(_bounded(each, "unknown") for each in asked.values()))
    verdicts = {"database": database, "temporal": temporal, **dict(zip(asked, found, strict=True))}
    if unknown := set(only) - verdicts.keys():
        raise InvalidRequest(f"There is no check {quoted(min(unknown))}. Use one of {', '.join(verdicts)}.")
    return {name: verdict for name, verdict in verdicts.items() if not only or name in only}


def as_metrics(verdicts: dict[str, Verdict]) -> str:
    """In Prometheus's text format. A figure that could not be read is left out, and never shown as 0."""
    lines = [*_heading("check_ok", "1 if the check passes, and 0 if it fails or could not be made")]
    lines += (f'stepmeter_check_ok{{check="{n}"}} {int(v.state == "ok")}' for n, v in verdicts.items())
    for gauge in (gauge for verdict in verdicts.values() for gauge in verdict.gauges):
        lines += (*_heading(gauge.name, gauge.help), f"stepmeter_{gauge.name} {gauge.value:.0f}")
    return "\n".join(lines) + "\n"


def _heading(name: str, help: str) -> tuple[str, str]:
    return f"# HELP stepmeter_{name} {help}.", f"# TYPE stepmeter_{name} gauge"


async def _bounded(check: Awaitable[Verdict] | None, otherwise: State = "failed") -> Verdict:
    if check is None:
        return Verdict("unknown", "It needs a server whose check has failed.")
    try:
        return await asyncio.wait_for(check, TIMEOUT_SECONDS)
    # A lazy client that cannot connect raises RuntimeError.
    except (StepmeterError, RPCError, RuntimeError, TimeoutError) as error:
        return Verdict(otherwise, str(error) or f"There was no reply in {TIMEOUT_SECONDS} seconds.")


def _judged(problem: object, if_so: str, otherwise: str, *gauges: Gauge) -> Verdict:
    return Verdict("failed", if_so, gauges) if problem else Verdict("ok", otherwise, gauges)


async def _database(store: Store) -> Verdict:
    await schema.check(store.database)
    return Verdict("ok", "PostgreSQL answers, and its schema is up to date.")


async def live_workers(client: Client, task_queue: str, known: Sequence[Process]) -> set[str]:
    """The workers that have polled a task queue lately, less those that the database knows have gone."""
    request = DescribeTaskQueueRequest(
        namespace=client.namespace,
        task_queue=TaskQueue(name=task_queue),
        task_queue_type=TaskQueueType.TASK_QUEUE_TYPE_WORKFLOW,
    )
    reply = await client.workflow_service.describe_task_queue(request, timeout=timedelta(seconds=10))
    since = datetime.now(UTC) - _POLLED_WITHIN
    polling = {each.identity for each in reply.pollers if each.last_access_time.ToDatetime(UTC) > since}
    gone = {each.identity for each in known} - {each.identity for each in known if each.is_live}
    return polling - gone


async def _worker(store: Store, client: Client, has_database: bool) -> Verdict:
    queue = store.settings.task_queue
    known = await processes.recent(store.database) if has_database else ()
    workers = len(await live_workers(client, queue, known))
    return _judged(
        not workers,
        f"No worker polls the task queue {quoted(queue)}, so Stripe's events are not applied, no payment is "
        "taken and nothing is swept. Run `stepmeter worker`, or a worker of your own with the plugin.",
        f"The task queue {quoted(queue)} has {count(workers, 'worker')}.",
        Gauge("workers", "Workers that poll Stepmeter's own task queue", workers),
    )


async def _late_events(store: Store, client: Client) -> Verdict:
    long_ago = datetime.now(UTC) - _EVENTS_ARE_LATE_AFTER
    query = (
        f'WorkflowType = "{BILLING}" AND TaskQueue = {json.dumps(store.settings.task_queue)} AND '
        f'ExecutionStatus = "Running" AND StartTime < "{long_ago.isoformat()}"'
    )
    late = (await client.count_workflows(query)).count
    return _judged(
        late,
        f"Temporal has held {count(late, 'Stripe event')} for over 10 minutes. If a worker runs, the "
        f"workflows of the type {BILLING} show in the Temporal UI what they keep failing on.",
        "No Stripe event has waited in Temporal for over 10 minutes.",
        Gauge("late_events", "Stripe events that have waited in Temporal for over 10 minutes", late),
    )


async def _unresolved_events(store: Store) -> Verdict:
    unresolved = await store.run(billing.count_unresolved)
    return _judged(
        unresolved,
        f"{count(unresolved, 'Stripe event')} could not be applied. "
        "`stepmeter billing unresolved` says what each lacks.",
        "No Stripe event is unresolved.",
        Gauge("unresolved_events", "Stripe events that lack an organization, a price or a pack", unresolved),
    )


async def _stuck_payments(store: Store) -> Verdict:
    found = await store.run(payments.count_troubled, _PAYMENTS_ARE_STUCK_AFTER)
    return _judged(
        found["stuck"],
        f"{count(found['stuck'], 'payment')} from over an hour ago cannot get on. The dashboard's Payments "
        "page says why. Check STRIPE_API_KEY with `stepmeter doctor`, and that a worker runs.",
        "Collection is paused." if found["is_paused"] else "No payment is stuck.",
        Gauge("stuck_payments", "Payments from over an hour ago that cannot get on", found["stuck"]),
        Gauge("collection_paused", "1 while the operator has paused all collection", found["is_paused"]),
    )


async def _failed_payments(store: Store) -> Verdict:
    found = await store.run(payments.count_troubled, _PAYMENTS_ARE_STUCK_AFTER)
    unpaid, failed = found["unpaid"], found["failed"]
    return _judged(
        unpaid or failed,
        f"Customers must act on {count(unpaid, 'unpaid overage invoice')} and "
        f"{count(failed, 'failed top-up')}. Ask them to pay, or to agree to top-ups again.",
        "No invoice is unpaid, and no failure has stopped a customer's top-ups.",
        Gauge("unpaid_invoices", "Overage invoices that were declined or are overdue", unpaid),
        Gauge("failed_top_ups", "Failed top-ups whose organization has not agreed again", failed),
    )


async def sweep(store: Store) -> Verdict:
    """A sweep that runs but cannot commit is as bad as none, so this also looks at the journal."""
    settings, interval = store.settings, store.settings.sweep_interval_seconds
    age = await rounds.seconds_since_sweep(store.database, settings.task_queue)
    now, (_, oldest) = await store.run(organizations.now), await store.run(upkeep.backlog)
    waited = max((now - (oldest or now)).total_seconds(), 0)
    gauges = [Gauge("oldest_uncommitted_step_seconds", "The age of the oldest uncommitted step", waited)]
    if age is not None:
        gauges.append(Gauge("sweep_age_seconds", "The time since a worker last finished a sweep", age))
    problem = ""
    if interval and (age is None or age > rounds.sweep_is_overdue_after(settings)):
        last = "No worker has swept yet" if age is None else f"The last sweep ended {age:,.0f} seconds ago"
        problem = f"{last}. Run `stepmeter worker`, or read the log of the one that runs."
    elif oldest and waited > settings.commit_after_seconds + max(3 * interval, 300):
        problem = (
            f"A step has been uncommitted since {oldest.astimezone(UTC):%Y-%m-%d %H:%M} UTC. "
            "Run `stepmeter sweep`, which shows any error, and check that a worker is running."
        )
    overdue = Gauge("sweep_overdue", "1 if the sweep is late, or has left a step uncommitted", bool(problem))
    fine = f"Workers run it every {interval:g} seconds." if interval else "No step waits too long for it."
    return _judged(problem, problem, fine, overdue, *gauges)
