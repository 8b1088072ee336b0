"""A step was charged, its result was lost, and its remaining attempts find no database."""

from datetime import timedelta

import pytest
from temporalio import activity, workflow
from temporalio.common import RetryPolicy
from temporalio.exceptions import ApplicationError
from temporalio.worker import ActivityInboundInterceptor, Interceptor

from stepmeter import DatabaseUnavailable, bill_to, llm_step
from tests.interceptors.test_delivery import render
from tests.jobs import GPT, Ask, Job
from tests.ledger.test_database_outage import stepmeter_settings  # noqa: F401
from tests.runner import events

TWICE = {
    "retry_policy": RetryPolicy(initial_interval=timedelta(milliseconds=10), maximum_attempts=2),
    "start_to_close_timeout": timedelta(minutes=1),
}


@workflow.defn(sandboxed=False)
class Twice:
    @workflow.run
    async def run(self, kind: str) -> str:
        with bill_to("acme"):
            if kind == "own":
                return await workflow.execute_activity(render, 3, **TWICE)
            return (await llm_step("Hi", model=GPT, local=kind == "local", **TWICE)).text


@pytest.mark.parametrize("kind", ["regular", "local", "own"])
async def test_the_answer_arrives_once_the_database_is_back(serve, stand_in, books, relay, kind):
    class Inbound(ActivityInboundInterceptor):
        async def execute_activity(self, input):
            is_step = activity.info().activity_type in ("stepmeter.llm", "render")
            relay.is_up |= not is_step
            result = await super().execute_activity(input)
            if not is_step:
                return result
            relay.cut()
            raise ApplicationError("The worker died.")

    class Dying(Interceptor):
        def intercept_activity(self, next):
            return Inbound(next)

    stand_in.script("xxx")
    runner = await serve(Twice, activities=[render], interceptors=[Dying()])

    assert (await runner.run(Twice, kind), sum(books.counters())) == ("xxx", 1)


async def test_a_step_that_never_passed_the_guard_fails_without_looking(runner, relay):
    relay.cut()

    await runner.fails(DatabaseUnavailable, Ask, Job(), id=runner.task_queue)

    assert await events(runner.client.get_workflow_handle(runner.task_queue), "marker_recorded") == []
