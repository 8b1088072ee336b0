"""An author's slip ends the workflow with a remedy, or is accepted. It never leaves the run stuck."""

import asyncio
from datetime import timedelta

import pytest
from temporalio import workflow
from temporalio.client import WorkflowUpdateFailedError
from temporalio.common import RetryPolicy

from stepmeter import InvalidRequest, Message, QuotaExceeded, bill_to, embed_step, invoke, llm_step
from tests.books import spend
from tests.jobs import GPT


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
