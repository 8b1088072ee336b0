"""What idle workers cost in Temporal's actions and in transactions, and that they still do what is due."""

import asyncio
import uuid
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta

import pytest
from temporalio.client import Client, Schedule, ScheduleActionStartWorkflow, ScheduleSpec

from benchmarks import billed
from stepmeter import Settings, Stepmeter
from stepmeter.accounts import lease, presence
from stepmeter.activities import rounds, schedules
from stepmeter.db import processes
from stepmeter.db.database import Database
from stepmeter.db.processes import Process
from stepmeter.dev.temporal import LocalTemporal
from stepmeter.worker import own_worker
from tests.books import spend
from tests.runner import until

PRICED = {"growth": {"stripe_prices": ["price_1"]}}
EVERYTHING = {
    "plans": {"growth": {"stripe_prices": ["price_1"], "concurrent_calls": 2}},
    "alerts": {"workflow": "Alert", "task_queue": "alerts"},
}


@pytest.fixture
async def start(stepmeter_env, stepmeter_settings, stepmeter_temporal):
    """Starts a worker of the test's deployment that makes a round every second, and returns its meter."""
    async with AsyncExitStack() as stack:

        async def start(address=stepmeter_temporal.address, **settings):
            settings = {"task_queue": stepmeter_settings.task_queue, "sweep_interval_seconds": 1} | settings
            meter = await stack.enter_async_context(Stepmeter(Settings.load(env=stepmeter_env, **settings)))
            await stack.enter_async_context(own_worker(await Client.connect(address), meter))
            return meter

        yield start


@pytest.fixture
def sweeps(monkeypatch):
    """Grows by one whenever a worker has swept."""
    done = []

    async def counted(*arguments, sweep=rounds.sweep):
        done.append(await sweep(*arguments))

    monkeypatch.setattr(rounds, "sweep", counted)
    return done


@pytest.fixture
def transactions(monkeypatch):
    """Grows by one whenever any meter begins a transaction."""
    begun = []
    for name in ("call", "transaction"):

        def counted(*arguments, method=getattr(Database, name), **options):  # noqa: B008
            begun.append(arguments)
            return method(*arguments, **options)

        monkeypatch.setattr(Database, name, counted)
    return begun


@pytest.fixture
def quiet_temporal():
    """A server whose count of actions no other test adds to."""
    with LocalTemporal(ui=False) as temporal:
        yield temporal


async def test_idle_rounds_take_no_action(quiet_temporal, start, sweeps):
    for _ in range(3):
        await start(quiet_temporal.address, **EVERYTHING)

    await until(lambda: len(sweeps) >= 4)

    spent = billed.without_scheduler(billed.actions(quiet_temporal))
    del spent["grpc_UpdateSchedule"]  # The next test counts the lease's renewals.
    assert spent == {"grpc_CreateSchedule": 1}


async def test_three_workers_renew_the_lease_within_the_months_budget(meter, metered_client, monkeypatch):
    """The lease's age is simulated: each worker looks once a second, and the holder looks last."""
    database, service = meter._store.database, metered_client.workflow_service
    holder, *fellows = (
        Process(uuid.uuid4().hex, "w", "default", meter.settings.task_queue, {}) for _ in "abc"
    )
    renewals, age = [], 0

    class Clock:
        @staticmethod
        def now(zone):
            return written + timedelta(seconds=age)

    async def renew(request, **options):
        renewals.append(request.schedule.state.notes)
        raise StopAsyncIteration

    async def look(process):
        await lease.hold(metered_client, lambda *beat: processes.has_beaten(database, *beat), process, 1)

    await processes.beat(database, holder, 1, 60)
    await look(holder)
    written = datetime.now(UTC)
    monkeypatch.setattr(lease, "datetime", Clock)
    monkeypatch.setattr(service, "update_schedule", renew)
    with pytest.raises(StopAsyncIteration):
        for age in range(50, 90):  # noqa: B007
            for process in (*fellows, holder):
                await look(process)

    assert holder.id in renewals[0]
    reconciliations = 31 * 4 * (3 + 1)
    assert 31 * 86_400 / age + reconciliations <= 45_000
    assert age <= 70, "it leaves time to try again before another deployment may take the queue at 90"


async def test_an_idle_sweep_takes_two_transactions(meter, metered_client, transactions):
    await spend(meter, 1)
    await meter.sweep(metered_client)
    transactions.clear()

    await meter.sweep(metered_client)

    assert len(transactions) == 2


async def test_workers_share_the_rounds(start, sweeps, books):
    for _ in range(3):
        await start(sweep_interval_seconds=86_400, plans=PRICED)

    await until(lambda: len(books.sql("SELECT FROM stepmeter.rounds WHERE held_until IS NULL")) == 2)
    assert len(sweeps) == 1


async def test_a_round_whose_worker_died_is_done_again_before_the_next_is_due(start, meter, books, sweeps):
    books.sql(
        "INSERT INTO stepmeter.rounds VALUES (%s, 'default', 'sweep', now(), now() + interval '2 s', now())",
        meter.settings.task_queue,
    )
    await start(sweep_interval_seconds=86_400)

    await until(lambda: sweeps)


async def test_workers_do_what_another_process_left_and_the_clock_made_due(start, meter, books, sweeps):
    await start()
    await until(lambda: sweeps)
    await meter.organizations.create("acme")
    await meter.quota("acme").grant(5, expires_at=datetime.now(UTC) + timedelta(days=1))

    books.set_clock(datetime.now(UTC) + timedelta(days=2))

    await until(lambda: books.sql("SELECT FROM stepmeter.entries WHERE kind = 'expiry' AND credits = -5"))


async def test_a_sleeping_worker_keeps_its_lease_without_the_database_until_it_has_work(
    start, sweeps, transactions, monkeypatch
):
    holds = []

    async def counted(*arguments, hold=lease.hold):
        holds.append(len(transactions))
        return await hold(*arguments)

    monkeypatch.setattr(lease, "hold", counted)
    monkeypatch.setattr(presence, "BEAT_SECONDS", 0.1)
    sleepy = {"database_sleep_seconds": 86_400, "commit_after_seconds": 0.1, **EVERYTHING}
    meter, _ = await start(**sleepy), await start(**sleepy)

    # Awake, each would beat more often than it looks at the lease.
    await until(lambda: len(holds) > 40 and holds[-40] == len(transactions))
    swept = len(sweeps)
    await meter.organizations.create("acme")
    await until(lambda: len(sweeps) > swept)


async def test_release_02s_schedules_are_deleted_once_its_workers_have_stopped(
    start, meter, metered_client, monkeypatch
):
    queue, database, looks = meter.settings.task_queue, meter._store.database, []
    old = Process(uuid.uuid4().hex, "old", "default", queue, {}, revision=None)
    await processes.beat(database, old, 1, 600)
    handles = [
        await metered_client.create_schedule(
            id,
            Schedule(ScheduleActionStartWorkflow("stepmeter.sweep", id=id, task_queue=queue), ScheduleSpec()),
        )
        for id in (f"{queue}-sweep", f"{queue}-billing-retry")
    ]

    async def left():
        found = await asyncio.gather(*(each.describe() for each in handles), return_exceptions=True)
        return sum(not isinstance(each, Exception) for each in found)

    async def are_gone():
        return await left() == 0

    async def counted(*arguments, retire=schedules._retire):
        looks.append(await retire(*arguments))

    monkeypatch.setattr(schedules, "_retire", counted)
    monkeypatch.setattr(schedules, "CHECK_SECONDS", 0.2)
    await start()
    await until(lambda: looks)
    assert await left() == 2

    await processes.beat(database, old, 2, 0)
    await until(are_gone)
