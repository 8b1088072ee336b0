"""Calls that wait their turn, for a place among the concurrent calls or for room under a short cap."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from temporalio import activity, workflow
from temporalio.client import WorkflowFailureError
from temporalio.common import RetryPolicy
from temporalio.worker import Replayer, UnsandboxedWorkflowRunner

from stepmeter import ProviderError, QuotaExceeded, StepmeterPlugin, bill_to, embed_step, invoke, metered
from stepmeter.db import turns
from stepmeter.ledger import line
from stepmeter.testing import Answer, Failure
from tests import jobs
from tests.integrations.calls import ask
from tests.jobs import GPT, Ask, Job
from tests.limits.calls import answer, fail, free_plan
from tests.runner import events, until


@workflow.defn
class Work:
    @workflow.run
    async def run(self, name: str, seconds: float = 300, heartbeat: float = 0) -> str | int:
        with bill_to("acme"):
            if name == "embed":
                return len((await embed_step(["Hello"], model="openai:text-embedding-3-small")).vectors)
            return await workflow.execute_activity(
                name,
                start_to_close_timeout=timedelta(seconds=seconds),
                heartbeat_timeout=timedelta(seconds=heartbeat) or None,
                retry_policy=RetryPolicy(maximum_attempts=1),
            )


@metered
@activity.defn
async def paint() -> str:
    return "Painted"


@pytest.fixture
def start(serve):
    def starting(**options):
        return serve(*jobs.ALL, Work, workflow_runner=UnsandboxedWorkflowRunner(), **options)

    return starting


@pytest.fixture
def no_rounds(monkeypatch):
    """Only the process that frees a place can then wake a step."""
    monkeypatch.setattr(line.Line, "make_rounds", lambda _: asyncio.sleep(0))


def in_line(books, count):
    return until(lambda: len(books.sql("SELECT FROM stepmeter.turns WHERE NOT is_called")) == count)


@free_plan(concurrent_calls=4)
async def test_24_runs_share_four_places_and_another_customer_does_not_wait_behind_them(
    no_rounds, start, meter, stand_in, books
):
    gate, at_once = threading.Event(), []

    def reply(request):
        at_once.append(sum(each.prompt == "Hello" and not each.answered for each in stand_in.requests))
        return Answer("Hi", gate=gate if request.prompt == "Hello" else None)

    stand_in.responder = reply
    runner = await start(max_concurrent_activities=5)
    job = Job(attempts=1, options={"heartbeat_timeout": 600})
    handles = [await runner.start(Ask, job) for _ in range(24)]
    await in_line(books, 20)

    await runner.run(Ask, Job("globex", prompt="Another"))
    assert vars((await meter.quota("acme").status()).concurrency) == {
        "limit": 4,
        "in_flight": 4,
        "waiting": 20,
    }
    gate.set()
    await asyncio.gather(*(handle.result() for handle in handles))

    assert (len(stand_in.requests), max(at_once), (await meter.quota("acme").status()).used) == (25, 4, 24)
    assert max([len(await events(handle, "activity_task_scheduled")) for handle in handles]) == 3
    assert (books.holds(), books.sql("SELECT FROM stepmeter.turns"), await meter.audit()) == ([], [], [])
    assert await meter.usage.incidents("acme") == []


@pytest.mark.stepmeter(wait_poll_seconds=0.2)
@free_plan(concurrent_calls=1)
async def test_steps_go_in_order_with_a_short_history_and_those_that_left_are_passed_over(
    acme, no_rounds, start, meter, stand_in, books
):
    runner, handles = await start(), []
    acme.ledger = meter._ledger(runner.client)
    taken = await acme.begin()
    for number, options in enumerate([{}, {}, {"local": True}, {}, {"stream": True}]):
        handles.append(await runner.start(Ask, Job(prompt=str(number), options=options, attempts=1)))
        await in_line(books, number + 1)

    async def has_looked_often():
        return (await handles[1].describe()).raw_description.pending_activities[0].attempt > 4

    await until(has_looked_often)
    assert (await handles[1].describe()).history_length == 11
    await handles.pop(3).cancel()
    await handles.pop(0).terminate()
    await fail(taken)
    await asyncio.gather(*(handle.result() for handle in handles))

    assert [request.prompt for request in stand_in.requests] == ["1", "2", "4"]
    replayer = Replayer(
        workflows=[Ask], plugins=[StepmeterPlugin(meter)], workflow_runner=UnsandboxedWorkflowRunner()
    )
    for handle in handles:
        await replayer.replay_workflow(await handle.fetch_history())


@free_plan(caps=[{"calls": 1, "per": "1h", "each": "user"}])
async def test_a_user_over_the_rate_waits_for_the_window_and_holds_nobody_else_back(
    acme, start, stand_in, books
):
    runner = await start()
    ann = await runner.start(Ask, Job(steps=3, payer={"user_id": "ann"}, attempts=1))
    await in_line(books, 1)
    await runner.run(Ask, Job(payer={"user_id": "bob"}))

    books.set_clock("2027-01-10T13:05Z")
    await until(lambda: len(stand_in.requests) == 3)
    await in_line(books, 1)
    books.set_clock("2027-01-10T14:10Z")

    assert (len(await ann.result()), len(stand_in.requests)) == (3, 4)


@free_plan(concurrent_calls=1)
async def test_waiting_between_two_attempts_does_not_give_a_step_more_of_them(acme, start, stand_in, books):
    gate, runner = threading.Event(), await start()

    async def reply(request):
        while not gate.is_set():
            await asyncio.sleep(0.01)
        return Failure(500)

    stand_in.responder = reply
    handles = [await runner.start(Ask, Job(prompt=prompt, attempts=3)) for prompt in "ab"]
    await in_line(books, 1)
    gate.set()
    outcomes = await asyncio.gather(*(handle.result() for handle in handles), return_exceptions=True)

    assert [ProviderError.find(outcome).status for outcome in outcomes] == [500, 500]
    assert sorted(request.prompt for request in stand_in.requests) == list("aaabbb")


@pytest.mark.stepmeter(meter_sdk_calls=True)
@free_plan(concurrent_calls=1)
async def test_every_way_of_calling_waits_in_the_one_line(acme, start, sdk, stand_in, books):
    client, blocking = sdk(), sdk(sync=True)

    @activity.defn
    async def with_sdk() -> str:
        return await ask(client)

    @activity.defn
    def with_blocking_sdk() -> str:
        return blocking.responses.create(model="gpt-6-luna", input="Hello").output_text

    stand_in.responder = lambda request: "Hi"
    with ThreadPoolExecutor(1) as thread:
        runner = await start(activities=[paint, with_sdk, with_blocking_sdk], activity_executor=thread)
        taken = await acme.begin()
        names = ("paint", "with_sdk", "with_blocking_sdk", "embed")
        working = asyncio.gather(*(runner.run(Work, name) for name in names))
        invoking = asyncio.create_task(invoke(runner.client, "Hello", model=GPT, organization_id="acme"))
        await in_line(books, 5)
        assert stand_in.requests == []

        await answer(taken)

        assert (await working, (await invoking).text) == (["Painted", "Hi", "Hi", 1], "Hi")
    assert (await acme.quota.status()).used == 6


@free_plan(concurrent_calls=1)
async def test_an_activity_heartbeats_while_it_waits_and_is_refused_at_its_timeout(acme, start, books):
    runner, taken = await start(activities=[paint]), await acme.begin()

    with pytest.raises(WorkflowFailureError) as failure:
        await runner.run(Work, "paint", 12, 8)

    assert QuotaExceeded.find(failure.value).budget == "cap"
    await in_line(books, 0)
    await fail(taken)


@pytest.mark.stepmeter(meter_sdk_calls=True)
@free_plan(concurrent_calls=1, caps=[{"calls": 2, "per": "1m"}], allowed_models=["openai:*"])
async def test_outside_temporal_a_call_is_refused_unless_it_is_on_the_customers_key(acme, meter, sdk, books):
    taken = await acme.begin(credits=0)
    with (
        bill_to("acme"),
        pytest.raises(QuotaExceeded, match="is at its limit of 1 concurrent call") as refused,
    ):
        await ask(sdk())
    assert (refused.value.budget, refused.value.renews_at, (await acme.quota.status()).held) == (
        "cap",
        None,
        0,
    )

    await meter.credentials("acme").set_key("anthropic", "own-key")
    with bill_to("acme"):
        for _ in range(3):
            await ask(sdk("messages"), "messages")
    await answer(taken)
    assert await acme.call(3) == 1


@pytest.mark.stepmeter(hold_seconds=3600)
@free_plan(concurrent_calls=1)
async def test_the_place_of_a_call_that_never_ends_comes_free_with_its_hold(acme, start, books):
    runner, lost = await start(), await acme.begin()
    handle = await runner.start(Ask, Job())
    await in_line(books, 1)

    books.set_clock("2027-01-10T13:05Z")

    assert len(await handle.result()) == 1
    await fail(lost)


@free_plan(concurrent_calls=1)
async def test_a_step_whose_namespace_has_no_worker_is_passed_over_and_keeps_its_place(
    acme, no_rounds, start, meter, books
):
    runner, taken = await start(), await acme.begin()
    handle = await runner.start(Ask, Job())

    async def waits_to_be_told():
        return any(each.attempt > 1 for each in (await handle.describe()).raw_description.pending_activities)

    await in_line(books, 1)
    await until(waits_to_be_told)
    # Its namespace's workers have been away for a minute, since just after it was called.
    books.sql(
        "UPDATE stepmeter.turns SET namespace = 'away', is_called = true, told_at = now(),"
        " asked_at = asked_at - interval '1 minute'"
    )
    await answer(taken)

    assert await acme.call() == 1
    await runner.run(Ask, Job())

    await turns.lines(meter._store.database, "away", 0)
    with pytest.raises(QuotaExceeded, match="concurrent call"):
        await acme.begin()
    look = await turns.look(meter._store.database, "acme", "away", [], meter._store.rules, 30)
    assert [each.workflow_id for each in look.activities] == [handle.id]
