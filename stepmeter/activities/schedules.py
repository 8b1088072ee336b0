"""Stepmeter's schedules in Temporal: it keeps them up to date, and removes them when a company leaves."""

import asyncio
import logging
from dataclasses import dataclass
from datetime import timedelta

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

from stepmeter.accounts import lease
from stepmeter.accounts.store import Store
from stepmeter.core import wire
from stepmeter.core.errors import ConfigurationError, InvalidRequest, StepmeterError
from stepmeter.core.isolation import unless_missing
from stepmeter.core.text import count, quoted
from stepmeter.db import processes, rest
from stepmeter.settings import Settings
from stepmeter.workflows.billing import RECONCILE, RETRY

_logger = logging.getLogger(__name__)

_RETIRED = ("sweep", "billing-retry")
"""Release 0.2 ran these as schedules. Each schedule's id is the task queue, a hyphen and its name."""
CHECK_SECONDS = 60.0
_SCHEDULED = (wire.SWEEP, RETRY, RECONCILE)
_MOST_NAMED = 10


async def keep_schedules(store: Store, client: Client) -> None:
    """Runs until it is cancelled, because a worker of release 0.2 makes its schedules whenever it starts."""
    rest.mark_as_background()
    # A worker without the key leaves the schedule alone, as the others may have it.
    is_reconcile_set = store.settings.secrets.stripe_api_key is None
    while True:
        try:
            if not is_reconcile_set:
                await _set_reconcile(client, store.settings)
                is_reconcile_set = True
            await _retire(store, client)
        except (RPCError, StepmeterError) as error:
            # The time-skipping test server has no schedules.
            if isinstance(error, RPCError) and error.status == RPCStatusCode.UNIMPLEMENTED:
                return
            _logger.warning("Stepmeter's schedules could not be set up; trying again: %s", error)
        await asyncio.sleep(CHECK_SECONDS)


async def _retire(store: Store, client: Client) -> None:
    """Deletes release 0.2's schedules once its processes have stopped. Until then they may need them."""
    place = (client.namespace, store.settings.task_queue)
    for name in _RETIRED:
        handle = client.get_schedule_handle(f"{store.settings.task_queue}-{name}")
        with unless_missing():
            await handle.describe()
            live = [each for each in await processes.recent(store.database) if each.is_live]
            if all(each.revision for each in live if (each.namespace, each.task_queue) == place):
                await handle.delete()


async def _set_reconcile(client: Client, settings: Settings) -> None:
    """Creates the schedule, brings its interval in line with the settings, or at 0 seconds deletes it."""
    schedule_id, seconds = f"{settings.task_queue}-reconcile", settings.stripe.reconcile_interval_seconds
    every = timedelta(seconds=max(round(seconds), 1))
    spec = ScheduleSpec(intervals=[ScheduleIntervalSpec(every=every)])

    def respaced(input: ScheduleUpdateInput) -> ScheduleUpdate | None:
        schedule = input.description.schedule
        if [interval.every for interval in schedule.spec.intervals] == [every]:
            return None
        schedule.spec = spec
        return ScheduleUpdate(schedule)

    action = ScheduleActionStartWorkflow(
        RECONCILE, id=schedule_id, task_queue=settings.task_queue, execution_timeout=timedelta(hours=2)
    )
    handle = client.get_schedule_handle(schedule_id)
    if not seconds:
        with unless_missing():
            await handle.delete()
        return
    try:
        await client.create_schedule(schedule_id, Schedule(action, spec))
    except ScheduleAlreadyRunningError:
        await handle.update(respaced)


@dataclass(frozen=True)
class Removed:
    schedules: list[str]
    workflows: list[str]


async def leave(store: Store, client: Client, *, terminate: bool) -> Removed:
    """Deletes the schedules and ends their runs. Other runs have work to finish, and need `terminate`."""
    queue = store.settings.task_queue
    await _check_all_have_stopped(store, client)
    removed = Removed([], [])
    # The schedules go first, so that none starts a run after the runs have been listed.
    for name in (*_RETIRED, "reconcile", "lease"):
        with unless_missing():
            await client.get_schedule_handle(f"{queue}-{name}").delete()
            removed.schedules.append(f"{queue}-{name}")
    running = client.list_workflows('ExecutionStatus = "Running" AND WorkflowType STARTS_WITH "stepmeter."')
    runs = [run async for run in running if run.task_queue == queue]
    unfinished = [run.id for run in runs if run.workflow_type not in _SCHEDULED]
    if unfinished and not terminate:
        raise InvalidRequest(
            f"Stepmeter still has {count(len(unfinished), 'workflow')} with work to finish, such as a "
            f"payment: {', '.join(map(quoted, unfinished[:_MOST_NAMED]))}. Run `stepmeter worker` until "
            "that is done, or give the work up with --terminate. Then run this again."
        )
    for run in runs:
        with unless_missing():
            await client.get_workflow_handle(run.id, run_id=run.run_id).terminate(reason="stepmeter leave")
            removed.workflows.append(run.id)
    return removed


async def _check_all_have_stopped(store: Store, client: Client) -> None:
    place = (client.namespace, store.settings.task_queue)
    if refusal := await lease.refusal(client, store.database, store.settings.task_queue):
        raise ConfigurationError(refusal)
    recent = await processes.recent(store.database)
    if live := [
        each.identity for each in recent if each.is_live and (each.namespace, each.task_queue) == place
    ]:
        raise InvalidRequest(
            "These processes still run Stepmeter, and would make its schedules again: "
            f"{', '.join(map(quoted, live[:_MOST_NAMED]))}. Stop them first. One that was killed counts for "
            "up to a minute more, plus `database_sleep_seconds`."
        )
