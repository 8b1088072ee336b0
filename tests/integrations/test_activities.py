"""SDK calls in the activities of a workflow."""

import asyncio
import threading
from contextlib import nullcontext
from datetime import timedelta

import pytest
from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.common import HeaderCodecBehavior
from temporalio.converter import DataConverter
from temporalio.worker import Replayer

from stepmeter import QuotaExceeded, Stepmeter, StepmeterPlugin, bill_to, fresh_answers, metered
from stepmeter.testing import Answer, Failure
from tests.books import spend
from tests.integrations.calls import RunsActivity, Work, ask, create, reply_to, words_of
from tests.jobs import Ask, Job
from tests.runner import until
from tests.worker.test_converters import Scrambler

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)


def numbering(stand_in):
    stand_in.responder = lambda request: f"{request.prompt} {len(stand_in.requests)}"


def fail_at_first():
    if activity.info().attempt == 1:
        raise RuntimeError("The first attempt fails after its calls.")


@pytest.mark.parametrize("local", [False, True])
async def test_a_run_is_charged_and_committed_as_it_ends(serving, sdk, meter, books, local):
    async def work():
        return await ask(sdk()), await asyncio.to_thread(lambda: create(sdk(sync=True), "chat").id)

    runner = await serving(work, max_cached_workflows=0)
    handle = await runner.start(
        RunsActivity, Work(local=local, times=2, waits=True, payer={"user_id": "ann"})
    )
    await until(lambda: books.counters() == (0, 4))
    assert (await meter.quota("acme").status()).used == 4
    await handle.signal(RunsActivity.finish)
    await until(lambda: books.counters() == (4, 0))

    [row] = books.rows()
    assert (row["calls"], row["user_id"], row["source_id"]) == (4, "ann", "RunsActivity")
    [run] = books.sql("SELECT * FROM stepmeter.runs")
    assert (run["run_id"], run["credits"], await meter.audit()) == (handle.result_run_id, 4, [])


async def test_a_blocking_activity_is_charged(serving, sdk, books):
    def work():
        return [event.type for event in create(sdk("messages", sync=True), "messages", stream=True)][-1]

    assert await (await serving(work)).run(RunsActivity, Work()) == ["message_stop"]
    assert sum(books.counters()) == 1


@pytest.mark.parametrize("local", [False, True])
async def test_a_retry_gets_the_answers_that_were_paid_for(serving, sdk, stand_in, books, local):
    numbering(stand_in)
    calls = [("responses", "a", False), ("chat", "b", True), ("messages", "c", True), ("chat", "b", True)]
    attempts = []

    async def work():
        order = calls if activity.info().attempt == 1 else reversed(calls)
        attempts.append([await ask(sdk(api), api, prompt, stream=stream) for api, prompt, stream in order])
        fail_at_first()

    await (await serving(work, max_cached_workflows=0)).run(RunsActivity, Work(local=local))

    assert attempts == [["a 1", "b 2", "c 3", "b 4"], ["b 2", "c 3", "b 4", "a 1"]]
    assert (len(stand_in.requests), sum(books.counters())) == (4, 4)


async def test_a_kept_answer_serves_only_its_own_user_query_and_betas(serving, sdk, stand_in, books):
    numbering(stand_in)
    calls = [
        ("ann", {}),
        ("bob", {}),
        ("ann", {"extra_query": {"api-version": "preview"}}),
        ("ann", {"extra_headers": {"anthropic-beta": "context-1m"}}),
    ]
    answers = []

    async def work():
        for user, options in calls if activity.info().attempt == 1 else reversed(calls):
            with bill_to("acme", user_id=user):
                answers.append(await ask(sdk("messages"), "messages", **options))
        fail_at_first()

    await (await serving(work)).run(RunsActivity, Work())

    assert answers == [f"Hello {number}" for number in (1, 2, 3, 4, 4, 3, 2, 1)]


async def test_identical_calls_at_once_are_each_charged_and_each_kept(serving, sdk, stand_in, books):
    numbering(stand_in)
    attempts = []

    async def work():
        client = sdk()
        attempts.append(sorted(await asyncio.gather(*(ask(client) for _ in range(3)))))
        fail_at_first()

    await (await serving(work)).run(RunsActivity, Work())

    assert (attempts, sum(books.counters())) == ([["Hello 1", "Hello 2", "Hello 3"]] * 2, 3)


@workflow.defn(sandboxed=False)
class PassesIterator:
    @workflow.run
    async def run(self) -> list[str]:
        return await workflow.execute_local_activity(
            "echo", iter("abc"), start_to_close_timeout=timedelta(seconds=60)
        )


async def test_a_local_activity_gets_an_argument_that_can_be_read_only_once(serve):
    @activity.defn
    async def echo(letters):
        return letters

    assert await (await serve(PassesIterator, activities=[echo])).run(PassesIterator) == ["a", "b", "c"]


@workflow.defn(sandboxed=False)
class Changing:
    """A deployment moves its `bill_to`, which adds no command and so needs no patch."""

    pays_at_first = True

    @workflow.run
    async def run(self) -> list[str]:
        answers = []
        for pays in (Changing.pays_at_first, True):
            with bill_to("acme") if pays else nullcontext():
                answers.append(
                    await workflow.execute_activity("work", start_to_close_timeout=timedelta(seconds=60))
                )
        return answers


async def test_a_deployment_gives_no_activity_an_earlier_ones_answer(serve, sdk, stand_in, monkeypatch):
    numbering(stand_in)

    @activity.defn
    async def work():
        monkeypatch.setattr(Changing, "pays_at_first", False)
        return await ask(sdk())

    runner = await serve(Changing, activities=[work], max_cached_workflows=0)

    assert await runner.run(Changing) == ["Hello 1", "Hello 2"]


async def test_a_call_that_the_sdk_retried_is_kept_too(serving, sdk, stand_in):
    stand_in.script(Failure(500), "Paid for", "Not asked")

    async def work():
        text = await ask(sdk())
        fail_at_first()
        return text

    assert await (await serving(work)).run(RunsActivity, Work()) == ["Paid for"]


@pytest.mark.parametrize("in_workflow", [False, True])
async def test_fresh_answers_are_asked_and_paid_for_again(serving, sdk, stand_in, books, in_workflow):
    numbering(stand_in)

    async def work():
        if in_workflow:
            text = await ask(sdk())
        else:
            with fresh_answers():
                text = await ask(sdk())
        fail_at_first()
        return text

    assert await (await serving(work)).run(RunsActivity, Work(fresh=in_workflow)) == ["Hello 2"]
    assert sum(books.counters()) == 2


@pytest.mark.parametrize("behavior", list(HeaderCodecBehavior))
async def test_a_codec_hides_nothing_from_the_meter(serving, sdk, meter, books, stepmeter_temporal, behavior):
    async def work():
        await ask(sdk())
        fail_at_first()

    client = await Client.connect(
        stepmeter_temporal.address,
        data_converter=DataConverter(payload_codec=Scrambler()),
        header_codec_behavior=behavior,
        plugins=[StepmeterPlugin(meter)],
    )
    runner = await serving(work, client=client)
    for local in (False, True):
        await runner.run(RunsActivity, Work(local=local))

    assert sum(books.counters()) == 2


@pytest.mark.stepmeter(alerts={"workflow": "OnAlert", "task_queue": "alerts-of-sdk-calls"})
async def test_a_call_that_crosses_a_threshold_alerts(serving, sdk, meter):
    await spend(meter, 79)

    async def work():
        await ask(sdk())

    runner = await serving(work)
    await runner.run(RunsActivity, Work())

    async def alerted():
        return [each async for each in runner.client.list_workflows('TaskQueue="alerts-of-sdk-calls"')]

    [alert] = await until(alerted)
    assert alert.workflow_type == "OnAlert"


async def test_a_users_budget_refuses_and_the_dashboards_list_has_the_run(serving, sdk, meter):
    await meter.organizations.create("acme")
    await meter.quota("acme").set_user_budget(2, user_id="ann")

    async def work():
        await ask(sdk())

    job = Work(payer={"user_id": "ann"}, times=3)
    refusal = await (await serving(work)).fails(QuotaExceeded, RunsActivity, job, id="agent-7")

    assert (refusal.budget, refusal.used) == ("user", 2)
    [run] = await meter.usage.runs("agent-7")
    assert (run.workflow, run.organization_id, run.steps, run.credits) == ("RunsActivity", "acme", 2, 2)


async def test_a_workflows_budget_holds_across_its_activities_and_their_own_blocks(serving, sdk, books):
    async def work():
        with bill_to("acme", source="search"):
            await ask(sdk())

    refusal = await (await serving(work)).fails(
        QuotaExceeded, RunsActivity, Work(payer={"budget": 2}, times=3)
    )

    assert (refusal.budget, [entry["source"] for entry in books.journal()]) == ("workflow", ["search"] * 2)


@pytest.mark.parametrize("local", [False, True])
async def test_an_activity_can_name_its_own_payer(serving, sdk, stand_in, books, local):
    async def work():
        with bill_to("globex"):
            await ask(sdk())
        fail_at_first()

    await (await serving(work)).run(RunsActivity, Work(organization=None, times=2, local=local))

    assert ([each["organization_id"] for each in books.journal()], len(stand_in.requests)) == (
        ["globex"] * 2,
        2,
    )


@pytest.mark.stepmeter(refuse_unmetered_calls=True)
async def test_steps_are_not_charged_twice(serve, sdk, books):
    @activity.defn
    @metered(credits=5)
    async def summarize():
        await ask(sdk())
        await ask(sdk(sync=True))

    runner = await serve(Ask, RunsActivity, activities=[summarize])
    await runner.run(Ask, Job())
    await runner.run(RunsActivity, Work(activity="summarize"))

    assert [entry["credits"] for entry in books.journal()] == [1, 5]


async def test_a_stream_left_open_is_charged_as_the_activity_ends(serving, sdk, stand_in, books):
    stand_in.script(Answer("One two three", stream_gate=threading.Event()))
    streams = []

    async def work():
        streams.append(words_of("chat", await reply_to(sdk(), "chat", stream=True)))
        return await anext(streams[0])

    await (await serving(work)).run(RunsActivity, Work())

    assert sum(books.counters()) == 1


@pytest.mark.stepmeter(meter_sdk_calls=False)
@pytest.mark.parametrize(("fresh", "calls"), [(False, 2), (True, 4)])
async def test_a_metered_client_needs_no_setting_and_can_be_made_in_the_activity(
    serving, sdk, meter, stand_in, books, fresh, calls
):
    async def work():
        await ask(sdk(http_client=meter.async_http_client()))
        fail_at_first()

    await (await serving(work)).run(RunsActivity, Work(times=2, fresh=fresh))

    assert (sum(books.counters()), len(stand_in.requests)) == (calls, calls)


@pytest.fixture
async def off(meter):
    async with Stepmeter(meter.settings.model_copy(update={"meter_sdk_calls": False})) as other:
        yield other


async def test_a_run_replays_with_the_setting_on_or_off_or_without_the_plugin(
    off, serving, sdk, meter, stepmeter_temporal
):
    async def work():
        await ask(sdk())

    setups = [[StepmeterPlugin(meter)], [StepmeterPlugin(off)], []]
    for recording in setups[:2]:
        runner = await serving(
            work, client=await Client.connect(stepmeter_temporal.address, plugins=recording)
        )
        for local in (False, True):
            handle = await runner.start(RunsActivity, Work(local=local, times=2))
            await handle.result()
            history = await handle.fetch_history()
            for replaying in setups:
                await Replayer(workflows=[RunsActivity], plugins=replaying).replay_workflow(history)

    assert (await meter.quota("acme").status()).used == 4
