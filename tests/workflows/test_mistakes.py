"""Stepmeter's own errors end a workflow, with a remedy. Any other bug fails its task and waits for a fix."""

import asyncio
from datetime import timedelta

import pytest
from pydantic import BaseModel
from temporalio import workflow
from temporalio.client import WorkflowFailureError, WorkflowUpdateFailedError
from temporalio.common import Priority, RetryPolicy

from stepmeter import InvalidRequest, Message, QuotaExceeded, bill_to, embed_step, invoke, llm_step
from tests.books import spend
from tests.jobs import GPT
from tests.runner import events, until


async def in_groups(depth):
    async with asyncio.TaskGroup() as group:
        for _ in range(2):
            group.create_task(in_groups(depth - 1) if depth else llm_step("Hi", model=GPT))


@workflow.defn
class Grouped:
    @workflow.run
    async def run(self, depth: int | None) -> None:
        await (workflow.wait_condition(lambda: False) if depth is None else in_groups(depth))

    @workflow.signal
    async def tell(self) -> None:
        await in_groups(0)

    @workflow.update
    async def ask(self) -> None:
        await in_groups(0)


@pytest.mark.filterwarnings("ignore:asyncio.TaskGroup")
async def test_a_refusal_inside_a_task_group_fails_the_run_or_the_update(serve, meter):
    runner = await serve(Grouped)
    await spend(meter, 100)

    with bill_to("acme"):
        for depth in (0, 1):
            await runner.fails(QuotaExceeded, Grouped, depth)
        await runner.fails(QuotaExceeded, Grouped, None, start_signal="tell")
        with pytest.raises(WorkflowUpdateFailedError) as failure:
            await (await runner.start(Grouped, None)).execute_update(Grouped.ask)

    assert QuotaExceeded.find(failure.value)


@bill_to("decorated")
async def decorated():
    return await llm_step(prompt="Hi", model=GPT)


@workflow.defn
class OtherSpellings:
    @workflow.run
    async def run(self) -> list[str]:
        async with bill_to("acme"):
            first = await llm_step(messages=[Message("user", "Hi")], model=GPT)
            second = await llm_step(messages=[{"role": "user", "content": "Hi"}], model=GPT)
        return [each.organization_id for each in (first, second, await decorated())]


async def test_other_natural_spellings_are_accepted(serve):
    assert await (await serve(OtherSpellings)).run(OtherSpellings) == ["acme", "acme", "decorated"]


SLIPS = {
    "is not awaited": lambda: bill_to("acme"),
    "then by name `user_id`": lambda: bill_to("acme", "ann"),
    "no `user`": lambda: bill_to("acme", user="ann"),
    "goes by name": lambda: llm_step("Hi", GPT),
    "'texts'": lambda: embed_step(model=GPT),
    "Give one prompt": lambda: llm_step("Hi", messages=[Message("user", "Hi")], model=GPT),
    "timedeltas": lambda: llm_step("Hi", model=GPT, retry_policy=RetryPolicy(initial_interval=1)),
    "`retry_policy` is wrong": lambda: llm_step(
        "Hi", model=GPT, retry_policy=RetryPolicy(backoff_coefficient=0)
    ),
    "`task_queue`": lambda: llm_step("Hi", model=GPT, task_queue=7),
    "1,000 bytes": lambda: llm_step("Hi", model=GPT, task_queue="x" * 1001),
    "`fairness_key`": lambda: llm_step("Hi", model=GPT, priority=Priority(fairness_key=7)),
    "`fairness_weight`": lambda: llm_step("Hi", model=GPT, priority=Priority(fairness_weight=-1)),
    "type of timeout": lambda: llm_step(
        "Hi", model=GPT, retry_policy=RetryPolicy(non_retryable_error_types=["TemporalTimeout:Any"])
    ),
    "`cancellation_type`": lambda: llm_step("Hi", model=GPT, cancellation_type=None),
    "model class": lambda: llm_step("Hi", model=GPT, output=BaseModel),
    "provider:model": lambda: llm_step("Hi", model=object()),
    "`stream`": lambda: embed_step(["Hi"], model=GPT, stream=True),
    "takes `organization_id`": lambda: bill_to(decorated),
    "`wait_for_credits`": lambda: llm_step("Hi", model=GPT, wait_for_credits=timedelta(seconds=-1)),
    "use `llm_step`": lambda: invoke(None, "Hi"),
}


@workflow.defn
class Slips:
    @workflow.run
    async def run(self) -> dict[str, str]:
        said = {}
        for remedy, slip in SLIPS.items():
            try:
                with bill_to("acme"):
                    await slip()
            except InvalidRequest as error:
                said[remedy] = str(error)
        return said


async def test_a_slip_is_an_error_that_fails_the_run_and_gives_the_remedy(serve, stand_in):
    said = await (await serve(Slips)).run(Slips)

    assert [(remedy, said.get(remedy)) for remedy in SLIPS if remedy not in said.get(remedy, "")] == []
    assert stand_in.requests == []


async def in_a_group(*calls):
    async with asyncio.TaskGroup() as group:
        for call in calls:
            group.create_task(call)


async def raising(error):
    raise error


@workflow.defn(sandboxed=False)
class Buggy:
    is_fixed = False

    @workflow.run
    async def run(self, bug: str) -> int:
        with bill_to("acme"):
            result = await llm_step("Hi", model=GPT)
            match "fixed" if self.is_fixed else bug:
                case "typo":
                    return result.txt
                case "subscript":
                    return result["text"]
                case "argument":
                    return Message(role="user", text="Hi")
                case "beside our error":
                    await in_a_group(raising(InvalidRequest("Wrong")), raising(KeyError()))
                case "a timeout":
                    await in_a_group(asyncio.wait_for(llm_step("Hi", model=GPT, task_queue="none"), 0.1))
            return result.credits


async def test_a_bug_fails_only_its_task_and_the_run_goes_on_once_it_is_fixed(serve, books, monkeypatch):
    runner = await serve(Buggy)
    runs = [await runner.start(Buggy, bug) for bug in ("typo", "subscript", "argument", "beside our error")]
    for run in runs:
        await until(lambda run=run: events(run, "workflow_task_failed"))

    monkeypatch.setattr(Buggy, "is_fixed", True)

    assert [await run.result() for run in runs] == [1] * 4
    assert sum(books.counters()) == 4


async def test_a_step_that_times_out_in_a_task_group_fails_the_run(serve):
    with pytest.raises(WorkflowFailureError) as timed_out:
        await (await serve(Buggy)).run(Buggy, "a timeout")

    assert timed_out.value.cause.type == "TimeoutError"
