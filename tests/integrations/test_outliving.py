"""SDK calls that outlive the activity in which they began."""

import asyncio
import threading
from datetime import timedelta

import openai
import pytest
from temporalio import activity
from temporalio.client import WorkflowFailureError

from stepmeter import Settings, Stepmeter, StepmeterError, bill_to, metered
from stepmeter.testing import Answer
from tests.integrations.calls import RunsActivity, Work, ask, create, reply_to, words_of
from tests.runner import events, until, with_process_pool

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True, enforcement="strict", refuse_unmetered_calls=True)


@pytest.mark.parametrize("is_metered", [False, True])
async def test_a_task_that_an_activity_started_pays_by_its_own_block(serving, sdk, books, is_metered):
    has_ended, tasks = asyncio.Event(), []

    async def long_lived():
        await has_ended.wait()
        with pytest.raises(StepmeterError, match="refuse_unmetered_calls"):
            await ask(sdk())
        with bill_to("globex"):
            await ask(sdk())

    async def work():
        tasks.append(asyncio.create_task(long_lived()))

    name = "starts_a_task" if is_metered else "work"
    function = activity.defn(name=name)(metered(credits=0)(work) if is_metered else work)
    await (await serving(function)).run(RunsActivity, Work(activity=name))
    has_ended.set()
    await tasks[0]

    charged = [(each["organization_id"], each["workflow_id"]) for each in books.journal() if each["credits"]]
    assert charged == [("globex", None)]


async def test_a_task_pays_for_another_organization_while_its_metered_activity_runs(serving, sdk, books):
    async def serve_queue():
        for organization in ("acme", "globex"):
            with bill_to(organization):
                await ask(sdk())

    @activity.defn
    @metered(credits=5)
    async def waits_for_a_shared_task():
        await asyncio.create_task(serve_queue())

    await (await serving(waits_for_a_shared_task)).run(RunsActivity, Work(activity="waits_for_a_shared_task"))

    charged = [(each["organization_id"], each["credits"]) for each in books.journal()]
    assert sorted(charged) == [("acme", 5), ("globex", 1)]


@activity.defn
@metered(credits=5)
def serves_two_in_a_pools_process():
    meter = Stepmeter(Settings.load(meter_sdk_calls=True))
    with openai.OpenAI(http_client=meter.http_client()) as client:
        for organization in ("acme", "globex"):
            with bill_to(organization):
                create(client, "responses")


async def test_so_does_a_metered_activity_in_a_pools_process(
    metered_client, stepmeter_env, provider_env, books, monkeypatch
):
    for name, value in stepmeter_env.items():
        monkeypatch.setenv(name, value)
    async with with_process_pool(metered_client, RunsActivity, serves_two_in_a_pools_process) as runner:
        await runner.run(RunsActivity, Work(activity="serves_two_in_a_pools_process"))

    charged = [(each["organization_id"], each["credits"]) for each in books.journal()]
    assert sorted(charged) == [("acme", 5), ("globex", 1)]


async def test_a_stream_that_another_task_is_reading_outlives_the_activity(serving, sdk, stand_in, books):
    has_begun, has_ended, tasks = asyncio.Event(), asyncio.Event(), []
    stand_in.script("One two three")

    async def read():
        words = words_of("chat", await reply_to(sdk(), "chat", stream=True))
        first = await anext(words)
        has_begun.set()
        await has_ended.wait()
        return first + "".join([word async for word in words])

    async def work():
        tasks.append(asyncio.create_task(read()))
        await has_begun.wait()

    await (await serving(work)).run(RunsActivity, Work())
    has_ended.set()

    assert await tasks[0] == "One two three"
    assert [each["cost_is_estimated"] for each in books.journal()] == [False]


async def test_a_blocking_activity_that_has_timed_out_pays_for_nothing_and_asks_no_more(
    serving, sdk, stand_in, books
):
    stand_in.script(Answer("Too late", gate=(gate := threading.Event())))
    errors = []

    def work():
        client = sdk(sync=True)
        try:
            for _ in range(2):
                create(client, "chat")
        except Exception as error:
            errors.append(error)

    runner = await serving(work, max_heartbeat_throttle_interval=timedelta(milliseconds=50))
    with pytest.raises(WorkflowFailureError):
        await runner.run(RunsActivity, Work(attempts=1, seconds=2))
    gate.set()
    await until(lambda: errors and not books.holds())

    assert (books.journal(), len(stand_in.requests) <= 1) == ([], True)


async def test_only_the_attempt_that_answers_in_time_is_charged(serving, sdk, stand_in, books):
    first, second = threading.Event(), threading.Event()
    stand_in.responder = lambda request: Answer("Hi", gate=first if request.prompt == "1" else second)
    ended = []

    async def work():
        try:
            return await asyncio.shield(ask(sdk(), prompt=str(activity.info().attempt)))
        finally:
            ended.append(activity.info().attempt)

    handle = await (await serving(work)).start(RunsActivity, Work(seconds=2, attempts=0))
    await until(lambda: any(request.prompt != "1" for request in stand_in.requests))
    first.set()
    await until(lambda: 1 in ended)
    charged_early = books.journal()
    second.set()

    assert (await handle.result(), charged_early, sum(books.counters())) == (["Hi"], [], 1)


async def cancelled_during(call, serving, stand_in, gate, *, waits_for_it=False):
    """Cancels an async activity whose thread is making a call, and lets the provider answer after that."""
    answers, is_cancelled = [], asyncio.Event()

    async def work():
        thread = asyncio.ensure_future(asyncio.to_thread(lambda: answers.append(call())))
        try:
            while True:
                activity.heartbeat()
                await asyncio.sleep(0.02)
        except asyncio.CancelledError:
            is_cancelled.set()
            if not waits_for_it:
                raise
            await thread

    throttle = timedelta(milliseconds=50)
    runner = await serving(
        work, max_heartbeat_throttle_interval=throttle, default_heartbeat_throttle_interval=throttle
    )
    handle = await runner.start(RunsActivity, Work())
    await until(lambda: stand_in.requests)
    await handle.cancel()
    await until(lambda: is_cancelled.is_set() if waits_for_it else events(handle, "activity_task_canceled"))
    gate.set()
    await until(lambda: answers)


@pytest.mark.parametrize(("waits_for_it", "credits"), [(False, 0), (True, 1)])
async def test_a_threads_answer_is_charged_only_if_its_cancelled_activity_has_waited_for_it(
    serving, sdk, stand_in, books, waits_for_it, credits
):
    stand_in.script(Answer("Too late", gate=(gate := threading.Event())))
    client = sdk(sync=True)

    await cancelled_during(lambda: create(client, "chat"), serving, stand_in, gate, waits_for_it=waits_for_it)

    assert (sum(books.counters()), books.holds()) == (credits, [])


async def test_a_stream_that_a_cancelled_activitys_thread_reads_is_charged(serving, sdk, stand_in, books):
    stand_in.script(Answer("Read all the same", gate=(gate := threading.Event())))
    client = sdk(sync=True)

    await cancelled_during(lambda: list(create(client, "chat", stream=True)), serving, stand_in, gate)

    assert (sum(books.counters()), books.holds()) == (1, [])
