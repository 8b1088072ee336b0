"""Strict limits and shutdowns, with workers in processes of their own."""

import asyncio
import threading
from collections import Counter
from datetime import timedelta

import pytest

from stepmeter import UsageRequest
from stepmeter.testing import Answer
from tests.chaos.application import AskAtOnce
from tests.jobs import Ask, AskUntilRefused, Job
from tests.limits.calls import free_plan
from tests.runner import until

pytestmark = [
    pytest.mark.stepmeter(enforcement="strict", embedded_worker=False, database_timeout_seconds=300),
    pytest.mark.timeout(400),
]

ROOM = 7


async def stampede(fleet, stand_in, books):
    """Makes 200 calls at once. None is answered until all are decided, so only holds can stop them."""
    gate = threading.Event()
    stand_in.responder = lambda request: Answer("Hi", gate=gate)
    job = Job(steps=50, payer={"user_id": "ann"}, options={"heartbeat_timeout": 600})

    def workers_with_a_guard_waiting():
        books.sql("SELECT pg_stat_clear_snapshot()")
        return books.sql("""
            SELECT DISTINCT application_name FROM pg_stat_activity
            WHERE datname = current_database() AND wait_event_type = 'Lock' AND query LIKE '%guard%'""")

    async def all_decided():
        refusals = [await handle.query(AskAtOnce.refusals) for handle in handles]
        return sum(refusals) + len(stand_in.requests) >= 200

    # No hold can be written until all three processes have a guard under way.
    with books.connection.transaction():
        books.sql("LOCK TABLE stepmeter.holds IN SHARE MODE")
        handles = [await fleet.start(AskAtOnce, job, task_timeout=timedelta(minutes=2)) for _ in range(4)]
        await until(lambda: len(workers_with_a_guard_waiting()) == 3, 150)
    await until(all_decided, 150)
    gate.set()
    return Counter([outcome for handle in handles for outcome in await handle.result()])


@pytest.mark.parametrize(
    ("budget", "is_known"),
    [
        ("organization", True),
        pytest.param("organization", False, marks=pytest.mark.stepmeter(plans={"free": {"credits": ROOM}})),
        pytest.param("user", True, marks=pytest.mark.stepmeter(plans={"free": {"user_budget": ROOM}})),
        pytest.param("cap", True, marks=free_plan(caps=[{"credits": ROOM, "per": "5h"}])),
    ],
)
async def test_with_room_for_k_calls_exactly_k_of_200_reach_the_provider(
    fleet, meter, stand_in, books, budget, is_known
):
    earlier = 100 - ROOM if is_known and budget == "organization" else 0
    if is_known:
        request = UsageRequest(organization_id="acme", provider="openai", model="earlier", credits=earlier)
        await meter.usage.track_usage(request)
    await fleet.add(3)

    outcomes = await stampede(fleet, stand_in, books)

    assert outcomes == {"answered": ROOM, budget: 200 - ROOM}
    assert len(stand_in.requests) == ROOM
    assert (sum(books.counters()), books.holds(), await meter.audit()) == (earlier + ROOM, [], [])


@pytest.mark.stepmeter(plans={"free": {"credits": 1}})
async def test_a_killed_workers_hold_is_settled_by_the_retry(fleet, meter, stand_in, books):
    stand_in.script(Answer("Never sent", gate=threading.Event()))
    await fleet.add()
    handle = await fleet.start(Ask, Job(options={"heartbeat_timeout": 2}, attempts=50))
    await until(lambda: stand_in.requests)

    fleet.workers[0].kill()
    assert len(books.holds()) >= 1
    await fleet.add()

    [result] = await handle.result()
    assert (result.credits, sum(books.counters()), books.holds(), await meter.audit()) == (1, 1, [], [])


@pytest.mark.stepmeter(plans={"free": {"credits": 1}}, hold_seconds=3600)
async def test_a_killed_workers_hold_expires_if_no_retry_comes(fleet, meter, stand_in, books):
    books.set_clock("2027-01-10T09:00:00Z")
    stand_in.script(Answer("Never sent", gate=threading.Event()))
    await fleet.add()
    handle = await fleet.start(Ask, Job())
    await until(lambda: stand_in.requests)
    fleet.workers[0].kill()
    await handle.terminate()
    await fleet.add()
    assert await fleet.run(AskUntilRefused, Job()) == (0, "organization")

    books.set_clock("2027-01-10T10:05:00Z")

    assert await fleet.run(AskUntilRefused, Job(steps=2)) == (1, "organization")
    assert (await meter.sweep(fleet.client)).expired_holds == 1
    assert (books.counters(), books.holds(), await meter.audit()) == ((1, 0), [], [])


@pytest.mark.stepmeter(enforcement="soft", hold_seconds=3600)
@free_plan(concurrent_calls=2)
async def test_a_killed_workers_places_go_to_their_retries_or_come_free(fleet, meter, stand_in, books):
    books.set_clock("2027-01-10T09:00:00Z")
    stand_in.script(*[Answer("Never sent", gate=threading.Event())] * 3)
    await fleet.add()
    retried = await fleet.start(Ask, Job(options={"heartbeat_timeout": 5}, attempts=50))
    lost = await fleet.start(Ask, Job())
    await until(lambda: len(stand_in.requests) == 2)
    fleet.workers[0].kill()
    await lost.terminate()
    await fleet.add()
    await until(lambda: len(stand_in.requests) == 3)
    waiting = await fleet.start(Ask, Job())
    await until(lambda: books.sql("SELECT FROM stepmeter.turns"))

    books.set_clock("2027-01-10T10:05:00Z")

    assert len(await waiting.result()) == 1
    await retried.terminate()


async def test_sigterm_lets_a_call_in_flight_finish(fleet, meter, stand_in, books):
    gate = threading.Event()
    stand_in.script(Answer("Drained", gate=gate))
    await fleet.add()
    handle = await fleet.start(Ask, Job(attempts=1))
    await until(lambda: stand_in.requests)

    draining = asyncio.create_task(fleet.workers[0].drain())
    await until(lambda: "Beginning worker shutdown" in fleet.recipe.log.read_text())
    gate.set()

    assert await draining == 0
    assert (books.counters(), books.holds()) == ((0, 1), [])
    await fleet.add()
    [result] = await handle.result()
    assert (result.text, len(stand_in.requests)) == ("Drained", 1)
