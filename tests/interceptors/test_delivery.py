"""A step that is charged reaches its workflow, for as long as the run lives."""

import asyncio
import threading
from datetime import timedelta

import pytest
from temporalio import activity, workflow
from temporalio.client import Client, WorkflowFailureError
from temporalio.common import RetryPolicy
from temporalio.converter import DataConverter, PayloadCodec
from temporalio.exceptions import ApplicationError
from temporalio.worker import ActivityInboundInterceptor, Interceptor

from stepmeter import StepmeterError, StepmeterPlugin, bill_to, embed_step, invoke, llm_step, metered
from stepmeter.testing import Answer, Failure
from tests.jobs import CLAUDE, GPT, Ask, Job, ask
from tests.runner import events, reset, until

pytestmark = pytest.mark.stepmeter(plans={"free": {"credits": 1000}})

ONCE = RetryPolicy(maximum_attempts=1)


@metered
@activity.defn
async def render(size: int) -> str:
    return "x" * size


@workflow.defn
class Bulk:
    @workflow.run
    async def run(self, kind: str, count: int) -> int:
        def step(n):
            if kind == "embeddings":
                return embed_step(
                    [f"{n}.{m}" for m in range(7)], model="openai:text-embedding-3-small", local=True
                )
            if kind == "own results":
                return workflow.execute_local_activity(
                    render, 60_000, start_to_close_timeout=timedelta(minutes=1)
                )
            return llm_step(f"{n} " * 34_000, model=GPT)

        with bill_to("acme"):
            numbers = range(10, 10 + count)
            if kind == "prompts":
                return len(await asyncio.gather(*map(step, numbers)))
            return len([await step(n) for n in numbers])


@pytest.mark.parametrize(("kind", "count"), [("embeddings", 80), ("prompts", 45), ("own results", 80)])
async def test_steps_never_overfill_a_workflow_task(serve, meter, stand_in, books, kind, count):
    stand_in.responder = lambda request: "Yes"
    runner = await serve(Bulk, activities=[render])

    assert await runner.run(Bulk, kind, count, task_timeout=timedelta(minutes=2)) == count
    assert sum(books.counters()) == count


@pytest.mark.parametrize("is_swept", [False, True])
async def test_a_repeated_invoke_that_had_timed_out_after_its_answer_is_charged_once(
    runner, meter, stand_in, books, is_swept
):
    await invoke(runner.client, "Warm up", organization_id="acme", model=GPT)
    options = {"organization_id": "acme", "model": GPT, "idempotency_key": "request-1"}
    stand_in.script(Answer("First", gate=(gate := threading.Event())), "Second")
    call = asyncio.create_task(invoke(runner.client, "Hi", execution_timeout=timedelta(seconds=4), **options))
    await until(lambda: len(stand_in.requests) == 2)
    with books.connection.transaction():
        books.sql("LOCK stepmeter.journal")
        gate.set()
        with pytest.raises(StepmeterError, match="execution_timeout"):
            await call
    await until(lambda: len(books.journal()) == 2)
    if is_swept:
        await meter.sweep(runner.client)

    result = await invoke(runner.client, "Hi", **options)

    assert (result.text, result.credits) == ("Second" if is_swept else "First", 1)
    assert sum(books.counters()) == 2


class NeverReports(Interceptor):
    """To Temporal, this is a worker that died just after its step was recorded."""

    def __init__(self, how="silently"):
        self.how = how

    def intercept_activity(self, next):
        how = self.how

        class Inbound(ActivityInboundInterceptor):
            async def execute_activity(self, input):
                result = await next.execute_activity(input)
                if activity.info().activity_type not in ("stepmeter.llm", "render"):
                    return result
                if how == "silently":
                    await activity.wait_for_worker_shutdown()
                raise ApplicationError("The worker is shutting down.", type="WorkerShutdown")

        return Inbound(next)


@workflow.defn
class LastAttempt:
    @workflow.run
    async def run(self) -> list[int]:
        once = {"retry_policy": ONCE, "start_to_close_timeout": timedelta(seconds=3)}
        with bill_to("acme"):
            *answers, own = await asyncio.gather(
                llm_step("12", model=GPT, **once),
                llm_step("13", model=GPT, local=True, **once),
                llm_step("14", model=GPT, stream=True, **once),
                llm_step("15", model=GPT, fallbacks=[CLAUDE], **once),
                llm_step("100000", model=GPT, **once),
                workflow.execute_activity(render, 16, **once),
            )
        return [*(len(each.text) for each in answers), len(own)]


@pytest.mark.parametrize("how", ["silently", "with an error"])
async def test_a_last_attempt_that_was_recorded_returns_its_kept_answer(serve, stand_in, books, how):
    stand_in.responder = lambda request: "x" * int(request.prompt)
    runner = await serve(LastAttempt, activities=[render], interceptors=[NeverReports(how)])

    assert await runner.run(LastAttempt) == [12, 13, 14, 15, 100_000, 16]
    assert (len(stand_in.requests), sum(books.counters())) == (5, 6)


@pytest.mark.parametrize("local", [False, True])
async def test_an_earlier_attempts_failure_does_not_hide_the_kept_answer(serve, stand_in, books, local):
    stand_in.script(Failure(500), "Kept")
    runner = await serve(interceptors=[NeverReports()])

    [result] = await runner.run(Ask, Job(attempts=2, options={"local": local, "start_to_close_timeout": 3}))

    assert (result.text, len(stand_in.requests), sum(books.counters())) == ("Kept", 2, 1)


async def test_a_retry_that_never_starts_does_not_hide_the_kept_answer(serve, stand_in, books):
    """The first attempt keeps the worker's only slot."""
    stand_in.script("Kept")
    runner = await serve(interceptors=[NeverReports()], max_concurrent_activities=1)
    options = {"start_to_close_timeout": 3, "schedule_to_start_timeout": 3}

    [result] = await runner.run(Ask, Job(options=options))

    assert (result.text, len(stand_in.requests), sum(books.counters())) == ("Kept", 1, 1)


class Straggler:
    """Its first attempt times out and then answers. Its second fails."""

    def __init__(self):
        self.gates = [asyncio.Event(), asyncio.Event()]
        self.attempts = []

    @metered
    @activity.defn
    async def straggle(self) -> str:
        self.attempts.append(asyncio.current_task())
        await self.gates[activity.info().attempt - 1].wait()
        if activity.info().attempt > 1:
            raise ApplicationError("The service is down.", non_retryable=True)
        return "Late"


@workflow.defn
class Straggle:
    @workflow.run
    async def run(self, timeout: str) -> str:
        timeouts = {"start_to_close_timeout": timedelta(minutes=1), timeout: timedelta(seconds=1)}
        policy = RetryPolicy(initial_interval=timedelta(milliseconds=10), maximum_attempts=2)
        with bill_to("acme"):
            return await workflow.execute_activity_method(Straggler.straggle, retry_policy=policy, **timeouts)


@pytest.mark.parametrize("timeout", ["start_to_close_timeout", "heartbeat_timeout"])
async def test_an_own_activity_that_answers_after_temporal_has_given_up_is_free(serve, books, timeout):
    straggler = Straggler()
    straggler.gates[1].set()
    with pytest.raises(WorkflowFailureError):
        await (await serve(Straggle, activities=[straggler.straggle])).run(Straggle, timeout)

    straggler.gates[0].set()
    await asyncio.wait(straggler.attempts)

    assert books.journal() == []


async def test_a_late_answer_is_delivered_although_the_attempt_after_it_fails(serve, books):
    straggler = Straggler()
    runner = await serve(Straggle, activities=[straggler.straggle])
    handle = await runner.start(Straggle, "start_to_close_timeout")
    await until(lambda: len(straggler.attempts) == 2)

    straggler.gates[0].set()
    await asyncio.wait(straggler.attempts[:1])
    straggler.gates[1].set()

    assert (await handle.result(), sum(books.counters())) == ("Late", 1)


@workflow.defn
class MeasureLong:
    @workflow.run
    async def run(self) -> int:
        [result] = await ask(Job())
        return len(result.text)


async def test_a_run_that_is_reset_to_just_after_a_long_answer_gets_it_again(serve, stand_in, books):
    stand_in.script("x" * 1_600_000)
    runner = await serve(MeasureLong)
    handle = await runner.start(MeasureLong)
    await handle.result()

    for after_answers in (1, 3):
        handle = await reset(runner, handle, after_answers)
        assert await handle.result() == 1_600_000

    assert (len(stand_in.requests), books.counters()) == (1, (1, 0))


@activity.defn
async def dawdle(seconds: float) -> None:
    await asyncio.sleep(seconds)


@workflow.defn
class SlowThenOn:
    def __init__(self):
        self.count, self.may_go = 0, False

    @workflow.run
    async def run(self, cause: str, earlier: int | None) -> int:
        if earlier is not None:
            await workflow.wait_condition(lambda: self.may_go)
            return earlier + self.count
        await ask(Job())
        await workflow.wait_condition(lambda: self.may_go)
        if cause == "its local activity":
            await workflow.execute_local_activity(dawdle, 2.6, start_to_close_timeout=timedelta(minutes=1))
        workflow.continue_as_new(args=[cause, self.count])

    @workflow.signal
    def add(self):
        self.count += 1

    @workflow.signal
    def go(self, cause: str = ""):
        self.may_go = True


@workflow.defn
class TakeSlot:
    @workflow.run
    async def run(self) -> None:
        await workflow.execute_local_activity("hold_slot", start_to_close_timeout=timedelta(minutes=1))


class SlowCodec(PayloadCodec):
    is_warm = False

    async def encode(self, payloads):
        return list(payloads)

    async def decode(self, payloads):
        if not self.is_warm and [each.data for each in payloads] == [b'"slow"']:
            self.is_warm = True
            await asyncio.sleep(2.6)
        return list(payloads)


@pytest.mark.parametrize("cause", ["its local activity", "a codec", "another run's local activity"])
async def test_a_slow_commit_costs_no_signal_when_the_task_is_held_up_by(
    serve, meter, stepmeter_temporal, books, cause
):
    is_taken, is_done = asyncio.Event(), asyncio.Event()

    @activity.defn
    async def hold_slot() -> None:
        is_taken.set()
        await is_done.wait()

    options = {
        "plugins": [StepmeterPlugin(meter)],
        "data_converter": DataConverter(payload_codec=SlowCodec()),
    }
    client = await Client.connect(stepmeter_temporal.address, **options)
    runner = await serve(
        SlowThenOn, TakeSlot, client=client, activities=[dawdle, hold_slot], max_concurrent_local_activities=1
    )
    first = await runner.start(SlowThenOn, cause, None, task_timeout=timedelta(seconds=4))
    if cause == "another run's local activity":
        await runner.start(TakeSlot)
        await is_taken.wait()
        asyncio.get_running_loop().call_later(8, is_done.set)
    latest, acknowledged = runner.client.get_workflow_handle(first.id), 0
    await until(lambda: events(first, "activity_task_completed"))

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        await first.signal(SlowThenOn.go, "slow" if cause == "a codec" else "")
        for _ in range(10):
            await asyncio.sleep(0.1)
            await latest.signal(SlowThenOn.add)
            acknowledged += 1
        while (await latest.describe()).run_id == first.result_run_id:
            await asyncio.sleep(0.05)
    is_done.set()
    await latest.signal(SlowThenOn.go)

    assert await latest.result() == acknowledged
    await meter.sweep(runner.client)
    assert books.counters() == (1, 0)
