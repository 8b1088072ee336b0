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

from stepmeter import wire
from stepmeter.activities.calls import CallActivities
from stepmeter.activities.context import WorkerContext
from stepmeter.activities.ledger import LedgerActivities
from stepmeter.settings import Settings
from stepmeter.workflows.one_off import Invoke
from stepmeter.workflows.upkeep import DeliverAlert, Record, Sweep

WORKFLOWS: list[type] = [Invoke, Sweep, DeliverAlert, Record]


def step_activities(context: WorkerContext) -> list[Callable[..., Any]]:
    """For every worker with the plugin."""
    calls, books = CallActivities(context), LedgerActivities(context)
    return [calls.llm, calls.embed, books.commit, books.record, books.read_answer, books.wait_for_credits]


def own_activities(context: WorkerContext) -> list[Callable[..., Any]]:
    """For the workers on Stepmeter's own task queue."""
    books = LedgerActivities(context)
    return [books.sweep, books.post_alert]


def sweep_schedule_id(settings: Settings) -> str:
    return f"{settings.task_queue}-sweep"


async def keep_schedules(client: Client, settings: Settings) -> None:
    await _keep(client, settings, sweep_schedule_id(settings), wire.SWEEP, settings.sweep_interval_seconds)


async def _keep(client: Client, settings: Settings, schedule_id: str, workflow: str, seconds: float) -> None:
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
    except RPCError as error:
        # The time-skipping test server has no schedules.
        if seconds and error.status != RPCStatusCode.UNIMPLEMENTED:
            raise
