"""Runs the sweep and the retry of Stripe's events, again and again, in the workers of Stepmeter's task queue.

They are not Temporal schedules, because Temporal Cloud charges for each scheduled run, even one that finds
nothing to do. The workers take turns through a row in PostgreSQL instead. That only saves effort: both jobs
are safe to run twice at once, as they do beside the schedules of release 0.2.
"""

import asyncio
from collections.abc import Awaitable, Callable

from temporalio.client import Client

from stepmeter.accounts.store import Store
from stepmeter.billing import intake
from stepmeter.billing.mapping import settings_keys
from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import label
from stepmeter.db import chores, rest, rounds
from stepmeter.db.database import Database
from stepmeter.db.rounds import Round
from stepmeter.ledger.sweep import sweep

HOLD_SECONDS = 30.0
"""If a worker dies in a round, another begins that round again at most this much later."""
_RETRY_SECONDS = 10
_LONGEST_ROUND_SECONDS = 1800


async def make_rounds(store: Store, client: Client) -> None:
    """Runs until it is cancelled, unless `sweep_interval_seconds` is 0."""
    settings = store.settings
    if not settings.sweep_interval_seconds:
        return
    rest.mark_as_background()
    place = (settings.task_queue, label(client.namespace))
    has_prices = bool(settings_keys(settings))

    async def sweep_round() -> None:
        await sweep(store, client)
        # A worker without prices must not take the turn of one that has them. But events may still wait for
        # an organization, or a subscriber for a date, after the last price has left the settings.
        if not has_prices:
            await _retry_events(store)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(_repeat(store, Round(*place, rounds.SWEEP), sweep_round))
        if has_prices:
            # A worker that starts may bring the price that an event waits for, so it does not await its turn.
            await _retry_events(store)
            await _repeat(store, Round(*place, "billing retry"), lambda: _retry_events(store))


async def _retry_events(store: Store) -> None:
    with failing_alone("retry Stripe's events"):
        if any((await chores.look(store.database, [chores.STRIPE_WORK])).holds):
            await intake.retry(store)


async def _repeat(store: Store, round: Round, work: Callable[[], Awaitable[object]]) -> None:
    database, interval = store.database, max(store.settings.sweep_interval_seconds, 1)
    while True:
        wait = None
        with failing_alone(f"run the {round.job}"):
            wait = await rounds.take(database, round, interval, HOLD_SECONDS)
            if wait is None:
                await _do(database, round, work)
                wait = await rounds.finish(database, round, interval)
        if wait is None:
            await asyncio.sleep(min(interval, _RETRY_SECONDS))
        else:
            await database.rest.pause(min(wait, interval))


async def _do(database: Database, round: Round, work: Callable[[], Awaitable[object]]) -> None:
    async def keep() -> None:
        while True:
            await asyncio.sleep(HOLD_SECONDS / 3)
            with failing_alone(f"note that the {round.job} goes on"):
                await rounds.keep(database, round, HOLD_SECONDS)

    keeping = asyncio.create_task(keep())
    try:
        await asyncio.wait_for(work(), _LONGEST_ROUND_SECONDS)
    finally:
        keeping.cancel()
