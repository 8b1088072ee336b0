"""Wakes the steps that wait for credits.

Each waits between two attempts of an activity, which costs Temporal nothing, and is listed in PostgreSQL.
Any worker that finds room for one completes its activity. If none does, the next attempt looks for itself.
A step that could not be woken is chosen again after a minute, so it never stands in the way of others.
"""

import asyncio
import logging
import time
from datetime import timedelta

from temporalio.client import Client

from stepmeter.accounts.store import Store
from stepmeter.core.background import to_the_end
from stepmeter.core.errors import StepmeterError
from stepmeter.core.isolation import failing_alone, unless_missing
from stepmeter.core.text import label
from stepmeter.db import rest, waiters
from stepmeter.db.waiters import Waiter

_logger = logging.getLogger(__name__)

LOOK_SECONDS = 1.5
IDLE_LOOK_SECONDS = 15
"""Between looks while nothing waits. The worker that lists a step looks sooner, so this is for its death."""
_AT_ONCE = 50


async def wake_waiters(store: Store, client: Client) -> None:
    """Runs until it is cancelled."""
    rest.mark_as_background()
    is_more = False
    while True:
        await asyncio.sleep(0 if is_more else LOOK_SECONDS)
        looked_at, pause = time.monotonic(), 0 if is_more else LOOK_SECONDS
        try:
            chosen = await waiters.wake(store.database, label(client.namespace), store.rules, pause, _AT_ONCE)
            is_more = await _wake_all(store, client, chosen or [])
            if chosen is None:
                await store.database.rest.pause_until_work(looked_at, IDLE_LOOK_SECONDS)
        except Exception as error:
            log_failure(error)
            is_more = False


def log_failure(error: Exception) -> None:
    # Steps report an outage loudly enough.
    level = logging.DEBUG if isinstance(error, StepmeterError) else logging.WARNING
    _logger.log(level, "Waiting steps could not be woken: %s", error)


async def wake(client: Client, waiter: Waiter) -> bool:
    """Completes the activity in which a step waits. Returns False if that has ended already."""
    handle = client.get_async_activity_handle(
        workflow_id=waiter.workflow_id, run_id=waiter.run_id, activity_id=waiter.activity_id
    )
    with unless_missing():
        await handle.complete(rpc_timeout=timedelta(seconds=5))
        return True
    return False


async def _wake_all(store: Store, client: Client, chosen: list[Waiter]) -> bool:
    """True if there may be room for more."""

    async def is_gone(waiter: Waiter) -> bool:
        """Wakes a step. True if it no longer waits, which leaves its room to another."""
        with failing_alone(f"wake the step {waiter.step_key}"):
            if not await wake(client, waiter):
                await waiters.forget(store.database, waiter)
                return True
        return False

    # A worker that is shutting down finishes these, or they would wait a minute more.
    waking = asyncio.gather(*map(is_gone, chosen))
    try:
        return any(await asyncio.shield(waking)) or len(chosen) == _AT_ONCE
    except asyncio.CancelledError:
        await to_the_end(asyncio.wait([waking]))
        raise
