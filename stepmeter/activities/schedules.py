"""Stepmeter's schedules in Temporal: the one that reconciles with Stripe, and those that release 0.2 made."""

import asyncio
import logging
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

from stepmeter.accounts.store import Store
from stepmeter.core.errors import StepmeterError
from stepmeter.core.isolation import unless_missing
from stepmeter.db import processes, rest
from stepmeter.settings import Settings
from stepmeter.workflows.billing import RECONCILE

_logger = logging.getLogger(__name__)

RETIRED = ("sweep", "billing-retry")
"""Release 0.2 ran these as schedules. Each schedule's id is the task queue, a hyphen and its name."""
CHECK_SECONDS = 60.0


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
    for name in RETIRED:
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
