"""What Stepmeter itself runs: its workflows, its activities and its schedules."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

from temporalio.client import (
    Client,
    Schedule,
    ScheduleActionStartWorkflow,
    ScheduleAlreadyRunningError,
    ScheduleIntervalSpec,
    ScheduleSpec,
    ScheduleUpdate,
    ScheduleUpdateInput,
)
from temporalio.service import RPCError, RPCStatusCode

from stepmeter.activities.billing import BillingActivities
from stepmeter.activities.calls import CallActivities
from stepmeter.activities.context import WorkerContext
from stepmeter.activities.ledger import LedgerActivities
from stepmeter.billing.mapping import settings_keys
from stepmeter.core import wire
from stepmeter.settings import Settings
from stepmeter.workflows.billing import (
    RECONCILE,
    RETRY,
    ApplyStripeEvent,
    Reconcile,
    RetryKeptEvents,
    TakePayment,
)
from stepmeter.workflows.one_off import Invoke
from stepmeter.workflows.upkeep import DeliverAlert, Record, Sweep

WORKFLOWS: list[type] = [
    *(Invoke, Sweep, DeliverAlert, Record),
    *(ApplyStripeEvent, RetryKeptEvents, Reconcile, TakePayment),
]


def step_activities(context: WorkerContext) -> list[Callable[..., Any]]:
    """For every worker with the plugin."""
    calls, books = CallActivities(context.gateway, context.client), LedgerActivities(context)
    return [
        *(calls.llm, calls.embed, books.commit, books.record),
        *(books.read_answer, books.kept_answer, books.wait_for_credits, books.wait_for_turn),
    ]


def own_activities(context: WorkerContext) -> list[Callable[..., Any]]:
    """For the workers on Stepmeter's own task queue."""
    books, billing = LedgerActivities(context), BillingActivities(context)
    return [
        *(books.sweep, books.post_alert, billing.prepare_payment, billing.confirm_payment),
        *(billing.apply, billing.ask, billing.retry, billing.reconcile),
    ]


def sweep_schedule_id(settings: Settings) -> str:
    return f"{settings.task_queue}-sweep"


async def keep_schedules(client: Client, settings: Settings) -> None:
    await _keep(client, settings, sweep_schedule_id(settings), wire.SWEEP, settings.sweep_interval_seconds)
    # A worker without prices or without the key leaves these alone, as the others may have them.
    if settings_keys(settings):
        name, seconds = f"{settings.task_queue}-billing-retry", settings.sweep_interval_seconds
        # At once too, because a worker that starts may bring the price that an event waits for.
        await _keep(client, settings, name, RETRY, seconds, run_now=True)
    if settings.secrets.stripe_api_key is not None:
        name, seconds = f"{settings.task_queue}-reconcile", settings.stripe.reconcile_interval_seconds
        await _keep(client, settings, name, RECONCILE, seconds)


async def _keep(
    client: Client,
    settings: Settings,
    schedule_id: str,
    workflow: str,
    seconds: float,
    *,
    run_now: bool = False,
) -> None:
    """Creates a schedule, brings its interval in line with the settings, or at 0 seconds deletes it."""
    every = timedelta(seconds=max(round(seconds), 1))
    spec = ScheduleSpec(intervals=[ScheduleIntervalSpec(every=every)])

    def respaced(input: ScheduleUpdateInput) -> ScheduleUpdate | None:
        schedule = input.description.schedule
        if [interval.every for interval in schedule.spec.intervals] == [every]:
            return None
        schedule.spec = spec
        return ScheduleUpdate(schedule)

    action = ScheduleActionStartWorkflow(
        workflow, id=schedule_id, task_queue=settings.task_queue, execution_timeout=timedelta(hours=2)
    )
    handle = client.get_schedule_handle(schedule_id)
    try:
        if not seconds:
            return await handle.delete()
        try:
            await client.create_schedule(schedule_id, Schedule(action, spec))
        except ScheduleAlreadyRunningError:
            await handle.update(respaced)
        if run_now:
            await handle.trigger()
    except RPCError as error:
        # The time-skipping test server has no schedules.
        if seconds and error.status != RPCStatusCode.UNIMPLEMENTED:
            raise
