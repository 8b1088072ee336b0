"""Provider failures, retries and fallbacks."""

import asyncio
import threading
from datetime import timedelta

import pytest
from temporalio import activity, workflow
from temporalio.client import WorkflowFailureError
from temporalio.common import RetryPolicy
from temporalio.exceptions import ApplicationError
from temporalio.worker import ActivityInboundInterceptor, Interceptor
from temporalio.workflow import ActivityCancellationType

from stepmeter import ProviderError, bill_to, llm_step
from stepmeter.testing import Answer, Failure
from tests.jobs import CLAUDE, GPT, Ask, Job
from tests.runner import events, until


async def test_failed_attempts_are_retried_and_only_the_answer_is_charged(runner, stand_in, books):
    stand_in.script(Failure(500), Failure(429), "Third time lucky")

    [result] = await runner.run(Ask, Job())

    assert (result.text, len(stand_in.requests), books.counters()) == ("Third time lucky", 3, (1, 0))


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize(("status", "kind", "calls"), [(400, "bad_request", 1), (503, "server", 3)])
async def test_a_provider_error_is_typed_and_free(runner, stand_in, books, status, kind, calls, local):
    stand_in.responder = lambda request: Failure(status)

    error = await runner.fails(ProviderError, Ask, Job(options={"local": local}))

    assert (error.kind, error.status, error.provider) == (kind, status, "openai")
    assert (len(stand_in.requests), books.journal()) == (calls, [])


@workflow.defn
class WithPolicy:
    @workflow.run
    async def run(self, has_policy: bool) -> str:
        with bill_to("acme"):
            unbounded = RetryPolicy(initial_interval=timedelta(milliseconds=1))
            try:
                return (await llm_step("Hi", model=GPT, retry_policy=unbounded if has_policy else None)).text
            except ProviderError as error:
                return error.kind


@pytest.mark.parametrize("has_policy", [False, True])
async def test_retries_are_bounded_and_follow_retry_after(serve, stand_in, has_policy):
    stand_in.responder = lambda request: Failure(429, retry_after=timedelta(milliseconds=5))

    assert await (await serve(WithPolicy)).run(WithPolicy, has_policy) == "rate_limit"
    assert len(stand_in.requests) == 6


async def test_temporal_waits_as_long_as_the_provider_asks(runner, stand_in):
    stand_in.script(Failure(429, retry_after=timedelta(seconds=90)))
    handle = await runner.start(Ask, Job())

    async def retry_interval():
        pending = (await handle.describe()).raw_description.pending_activities
        return pending and pending[0].current_retry_interval.seconds

    assert await until(retry_interval) in (89, 90)


@pytest.mark.parametrize("local", [False, True])
async def test_a_timeout_is_a_provider_error(runner, stand_in, books, local):
    stand_in.responder = lambda request: Answer(gate=threading.Event())
    job = Job(options={"start_to_close_timeout": 0.3, "local": local}, attempts=1)

    error = await runner.fails(ProviderError, Ask, job)

    assert (error.kind, books.journal()) == ("timeout", [])


class AroundSteps(Interceptor):
    """Runs a test's function around each model activity, outside the guard."""

    def __init__(self, around):
        self.around = around

    def intercept_activity(self, next):
        around = self.around

        class Inbound(ActivityInboundInterceptor):
            async def execute_activity(self, input):
                if activity.info().activity_type != "stepmeter.llm":
                    return await next.execute_activity(input)
                return await around(lambda: next.execute_activity(input))

        return Inbound(next)


@pytest.mark.parametrize("local", [False, True])
async def test_a_retry_finds_the_kept_answer_even_at_the_limit(serve, meter, stand_in, books, local):
    await meter.organizations.create("acme")
    await meter.quota("acme").upgrade_to_paid(1)

    async def lose_first_result(call):
        result = await call()
        if activity.info().attempt == 1:
            raise ApplicationError("The worker died before reporting.")
        return result

    stand_in.script("First", "Second")
    runner = await serve(interceptors=[AroundSteps(lose_first_result)])

    [result] = await runner.run(Ask, Job(options={"local": local}))

    assert (result.text, result.credits, len(stand_in.requests)) == ("First", 1, 1)
    assert books.counters() == (1, 0)


async def test_an_attempt_that_finishes_after_its_successor_is_not_charged_again(serve, stand_in, books):
    gate, stragglers = threading.Event(), []

    async def give_up_on_first(call):
        if activity.info().attempt > 1:
            return await call()
        stragglers.append(asyncio.create_task(call()))
        await until(lambda: stand_in.requests)
        raise ApplicationError("Timed out, as far as Temporal knows.")

    stand_in.script(Answer("Late", gate=gate), "On time")
    runner = await serve(interceptors=[AroundSteps(give_up_on_first)])

    [result] = await runner.run(Ask, Job())
    gate.set()
    await stragglers[0]

    assert [request.answered for request in stand_in.requests] == [True, True]
    assert (result.text, books.counters()) == ("On time", (1, 0))


async def test_a_slow_call_heartbeats(runner, stand_in):
    stand_in.script(Answer("Slow", delay=timedelta(seconds=3)))

    [result] = await runner.run(Ask, Job(options={"heartbeat_timeout": 2}))

    assert (result.text, len(stand_in.requests)) == ("Slow", 1)


async def test_a_fallback_answers_when_the_model_keeps_failing(runner, stand_in, books):
    stand_in.responder = lambda request: Failure(500) if request.api == "responses" else "From Claude"
    handle = await runner.start(Ask, Job(options={"fallbacks": [CLAUDE], "summary": "Draft"}))

    [result] = await handle.result()

    assert (result.text, result.provider, result.credits) == ("From Claude", "anthropic", 1)
    assert [request.api for request in stand_in.requests] == ["responses"] * 3 + ["messages"]
    assert [(row["provider"], row["credits"]) for row in books.rows()] == [("anthropic", 1)]
    summaries = [event.user_metadata.summary for event in await events(handle, "activity_task_scheduled")]
    assert await runner.client.data_converter.decode(summaries) == [f"Draft · {GPT}", f"Draft · {CLAUDE}"]


async def test_a_fallback_is_charged_to_whoevers_key_answered(runner, meter, stand_in, books):
    await meter.organizations.create("acme")
    await meter.credentials("acme").set_key("anthropic", "sk-acme-own-key-for-claude")
    stand_in.script(Failure(404))

    [result] = await runner.run(Ask, Job(options={"fallbacks": [CLAUDE]}))

    assert (result.provider_type, result.credits, books.counters()) == ("CUSTOM", 0, (0, 0))


async def test_when_every_model_fails_the_last_error_is_raised(runner, stand_in, books):
    stand_in.responder = lambda request: Failure(400)

    error = await runner.fails(ProviderError, Ask, Job(options={"fallbacks": [CLAUDE]}))

    assert (error.provider, len(stand_in.requests), books.journal()) == ("anthropic", 2, [])


@pytest.mark.parametrize("limit", ["schedule_to_close_timeout", "run_timeout", "execution_timeout"])
async def test_a_retry_is_not_answered_and_charged_after_temporal_has_given_up(
    runner, stand_in, books, limit
):
    await runner.run(Ask, Job("warm-up"))
    stand_in.script(
        Failure(500, delay=timedelta(seconds=1)), Answer("Too late", gate=(gate := threading.Event()))
    )
    if limit != "schedule_to_close_timeout":
        handle = await runner.start(Ask, Job(attempts=2), **{limit: timedelta(seconds=3)})
    else:
        handle = await runner.start(Ask, Job(attempts=2, options={limit: 3}))
    with pytest.raises(WorkflowFailureError):
        await handle.result()

    gate.set()

    retries = stand_in.requests[2:]
    await until(lambda: all(request.answered or request.abandoned for request in retries))
    assert not any(request.answered for request in retries)
    assert [entry["organization_id"] for entry in books.journal()] == ["warm-up"]


async def test_a_step_can_be_told_to_wait_for_its_cancellation(runner, stand_in):
    stand_in.script(Answer(gate=threading.Event()))
    waiting = {
        "cancellation_type": ActivityCancellationType.WAIT_CANCELLATION_COMPLETED,
        "heartbeat_timeout": 2,
    }
    handle = await runner.start(Ask, Job(options=waiting))
    await until(lambda: stand_in.requests)

    await handle.cancel()

    assert await until(lambda: events(handle, "activity_task_canceled"))
