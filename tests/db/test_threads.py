"""One `Stepmeter` on many threads, each with event loops that come and go."""

import asyncio
import gc
import multiprocessing
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from stepmeter import Stepmeter
from stepmeter.db.slots import Slots
from tests.books import spend
from tests.db.test_database import BACKENDS
from tests.ledger.steps import take_step
from tests.runner import until


@pytest.mark.stepmeter(database_pool_size=3, enforcement="strict", database_timeout_seconds=60)
def test_threads_share_a_meter_without_leaking_connections_or_loops(stepmeter_settings, books):
    meter, loops = Stepmeter(stepmeter_settings), weakref.WeakSet()

    async def request():
        loops.add(asyncio.get_running_loop())
        await asyncio.gather(take_step(meter), spend(meter, 1))
        return (await meter.quota("acme").status()).used

    with ThreadPoolExecutor(16) as threads:
        seen = list(threads.map(lambda _: asyncio.run(request()), range(48)))
    gc.collect()

    assert (max(seen), len(loops)) == (96, 0)
    assert len(books.sql(f"SELECT {BACKENDS}")) <= 2 * 3
    asyncio.run(meter.aclose())
    assert asyncio.run(until(lambda: not books.sql(f"SELECT {BACKENDS}")))


@pytest.mark.stepmeter(database_pool_size=1)
def test_a_loop_that_ends_in_mid_call_gives_its_connection_back(stepmeter_settings, books):
    meter = Stepmeter(stepmeter_settings)
    asyncio.run(meter.organizations.create("acme"))

    async def abandon():
        tasks = [asyncio.create_task(each) for each in (take_step(meter), meter.quota("acme").grant(1))]
        await until(lambda: len(books.sql("SELECT DISTINCT pid FROM pg_locks WHERE NOT granted")) == 2)
        return tasks

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        asyncio.run(abandon())

    assert asyncio.run(take_step(meter)).is_new
    assert asyncio.run(meter.quota("acme").status()).extra_remaining == 0
    asyncio.run(meter.aclose())


async def test_work_that_outlasts_the_meter_closes_its_own_connection(stepmeter_settings, books):
    meter = Stepmeter(stepmeter_settings)
    database, may_end = meter._store.database, asyncio.Event()

    async def transaction():
        async with database.transaction():
            await may_end.wait()

    books.sql("SELECT pg_advisory_lock(1)")
    slow = "SELECT set_config('lock_timeout', '0', true), pg_advisory_xact_lock(1)"
    work = asyncio.gather(database.call(slow), transaction())
    await until(lambda: len(books.sql(f"SELECT {BACKENDS}")) == 2)
    await meter.aclose()
    books.sql("SELECT pg_advisory_unlock(1)")
    may_end.set()
    await work

    assert await until(lambda: not books.sql(f"SELECT {BACKENDS}"))


async def test_work_that_begins_after_the_meter_is_closed_keeps_no_connection(stepmeter_settings, books):
    async with Stepmeter(stepmeter_settings) as meter:
        await meter.organizations.create("acme")

    assert (await take_step(meter)).is_new
    await meter.quota("acme").grant(1)

    assert await until(lambda: not books.sql(f"SELECT {BACKENDS}"))


async def test_a_meter_that_is_entered_again_keeps_its_connections_again(stepmeter_settings):
    async with Stepmeter(stepmeter_settings) as meter:
        await meter.organizations.create("acme")

    async with meter:
        first, second = [await meter._store.database.call("SELECT pg_backend_pid()") for _ in range(2)]

    assert first == second


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_does_not_use_its_parents_connections(stepmeter_settings):
    meter, forking = Stepmeter(stepmeter_settings), multiprocessing.get_context("fork")
    backends = forking.SimpleQueue()

    def report():
        backends.put(asyncio.run(meter._store.database.call("SELECT pg_backend_pid()")))

    report()
    (child := forking.Process(target=report)).start()
    child.join()
    report()
    asyncio.run(meter.aclose())

    assert child.exitcode == 0
    before, childs, after = (backends.get() for _ in range(3))
    assert before == after != childs


async def test_a_waiter_that_is_cancelled_as_its_turn_comes_passes_it_on():
    slots = Slots(1)
    await slots.acquire()
    first, second = asyncio.create_task(slots.acquire()), asyncio.create_task(slots.acquire())
    await asyncio.sleep(0)

    slots.release()
    first.cancel()

    await second
    with suppress(asyncio.CancelledError):
        await first
    assert first.cancelled()
