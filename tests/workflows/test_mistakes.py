"""An author's slip ends the workflow with a remedy, or is accepted. It never leaves the run stuck."""

import asyncio
from datetime import timedelta

import pytest
from pydantic import BaseModel
from temporalio import workflow
from temporalio.client import WorkflowFailureError, WorkflowUpdateFailedError
from temporalio.common import Priority, RetryPolicy

from stepmeter import InvalidRequest, Message, QuotaExceeded, Tool, bill_to, embed_step, invoke, llm_step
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
    "generator": lambda: bill_to("acme")(lambda: (yield)),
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


@workflow.defn(sandboxed=False)
class Uncaught:
    @workflow.run
    async def run(self, slip: str) -> object:
        with bill_to("acme"):
            match slip:
                case "'text'. A step is awaited":
                    return llm_step("Hi", model=GPT).text
                case "A step is awaited":
                    return llm_step("Hi", model=GPT)
                case "`read_stream`":
                    return [each async for each in llm_step("Hi", model=GPT, stream=True)]
                case "refusal, response_time_ms, summary, text":
                    return (await llm_step("Hi", model=GPT)).content
                case "read its fields":
                    return (await llm_step("Hi", model=GPT))["text"]
                case "Write `Message(role: ":
                    return Message(role="user", text="Hi")
                case "Write `Message.tool_result(call: ToolCall":
                    return Message.tool_result("call-1", "Done")
                case "Write `Tool.from_model(name: str":
                    return Tool.from_model("now", dict)
                case "a timeout":
                    async with asyncio.TaskGroup() as group:
                        group.create_task(asyncio.wait_for(llm_step("Hi", model=GPT, task_queue="none"), 0.1))
            return (await llm_step("Hi", model=GPT)).text.lenght


async def test_a_slip_that_python_raises_fails_the_run_too_but_another_bug_only_its_task(serve):
    runner = await serve(Uncaught)
    remedies = [
        *("'text'. A step is awaited", "A step is awaited", "`read_stream`", "read its fields"),
        *("refusal, response_time_ms, summary, text", "Write `Message(role: "),
        *("Write `Message.tool_result(call: ToolCall", "Write `Tool.from_model(name: str"),
    ]

    errors = await asyncio.gather(*(runner.fails(InvalidRequest, Uncaught, each) for each in remedies))
    with pytest.raises(WorkflowFailureError) as timed_out:
        await runner.run(Uncaught, "a timeout")
    buggy = await runner.start(Uncaught, "a bug")

    assert [str(error) for each, error in zip(remedies, errors, strict=True) if each not in str(error)] == []
    assert timed_out.value.cause.type == "TimeoutError"
    assert await until(lambda: events(buggy, "workflow_task_failed"))
    await buggy.terminate()
