"""An attempt that outlives its step, as on a worker that has stalled, is free."""

import asyncio
import threading
from datetime import timedelta

import pytest
from temporalio import activity, workflow
from temporalio.client import WorkflowFailureError
from temporalio.common import RetryPolicy
from temporalio.exceptions import ApplicationError
from temporalio.worker import ActivityInboundInterceptor, Interceptor

from stepmeter import StepmeterError, bill_to, metered
from stepmeter.testing import Answer, Failure
from tests.jobs import CLAUDE, Ask, Job
from tests.runner import until


class Stall(Interceptor):
    """The first attempt is lost to Temporal. It goes on by itself once `resume` is set."""

    def __init__(self, *, is_lost=lambda: True, times_out=False):
        self.is_lost, self.times_out = is_lost, times_out
        self.resume, self.stalled = asyncio.Event(), None

    def intercept_activity(self, next):
        stall = self

        async def later(input):
            await stall.resume.wait()
            return await next.execute_activity(input)

        class Inbound(ActivityInboundInterceptor):
            async def execute_activity(self, input):
                if stall.stalled or activity.info().activity_type not in ("stepmeter.llm", "paint"):
                    return await next.execute_activity(input)
                stall.stalled = asyncio.create_task(later(input))
                await until(stall.is_lost)
                if stall.times_out:
                    await activity.wait_for_worker_shutdown()
                raise ApplicationError("Timed out, as far as Temporal knows.")

        return Inbound(next)

    async def ends_free(self):
        self.resume.set()
        with pytest.raises(StepmeterError, match="outlived its timeout"):
            await self.stalled


@pytest.mark.parametrize("local", [False, True])
async def test_an_attempt_that_wakes_after_its_step_timed_out_calls_nothing(serve, stand_in, books, local):
    stall = Stall(times_out=True)
    runner = await serve(interceptors=[stall])
    with pytest.raises(WorkflowFailureError):
        await runner.run(Ask, Job(attempts=1, options={"local": local, "start_to_close_timeout": 1}))

    await stall.ends_free()

    assert (stand_in.requests, books.journal()) == ([], [])


@pytest.mark.stepmeter(enforcement="strict")
@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("attempts", [1, 2])
async def test_an_answer_that_comes_after_its_step_failed_is_free(serve, stand_in, books, local, attempts):
    stand_in.script(Answer("Late", gate=(gate := threading.Event())), Failure(400))
    stall = Stall(is_lost=lambda: stand_in.requests)
    stall.resume.set()
    runner = await serve(interceptors=[stall])
    with pytest.raises(WorkflowFailureError):
        await runner.run(Ask, Job(attempts=attempts, options={"local": local}))

    gate.set()
    await stall.ends_free()

    assert (stand_in.requests[0].answered, len(stand_in.requests)) == (True, attempts)
    assert (books.journal(), books.holds()) == ([], [])


@pytest.mark.parametrize("local", [False, True])
async def test_a_fallback_is_charged_after_the_first_model_was_given_up(serve, books, local):
    runner = await serve(interceptors=[stall := Stall(times_out=True)])
    options = {"local": local, "start_to_close_timeout": 3, "fallbacks": [CLAUDE]}

    [result] = await runner.run(Ask, Job(attempts=1, options=options))

    assert (result.provider, [entry["provider"] for entry in books.journal()]) == ("anthropic", ["anthropic"])
    stall.stalled.cancel()


@metered
@activity.defn
async def paint() -> str:
    return "A lighthouse"


@workflow.defn
class Paint:
    @workflow.run
    async def run(self) -> str:
        once = RetryPolicy(maximum_attempts=1)
        with bill_to("acme"):
            return await workflow.execute_activity(
                paint, start_to_close_timeout=timedelta(seconds=1), retry_policy=once
            )


async def test_an_own_activity_that_wakes_after_it_timed_out_is_free(serve, books):
    runner = await serve(Paint, activities=[paint], interceptors=[stall := Stall(times_out=True)])
    with pytest.raises(WorkflowFailureError):
        await runner.run(Paint)

    await stall.ends_free()

    assert books.journal() == []
