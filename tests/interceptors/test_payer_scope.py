"""A payer holds however Temporal's function was imported, and for no longer than its block or activity."""

import asyncio
from contextlib import suppress
from datetime import timedelta

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.workflow import execute_activity, execute_child_workflow, execute_local_activity

from stepmeter import InvalidRequest, bill_to, llm_step
from stepmeter.workflows.payer import current_payer

SOON = {"start_to_close_timeout": timedelta(seconds=30)}
# Like the imports above, this is taken when the tests are collected, before any plugin is made.
execute_workflow = Client.execute_workflow


def who():
    return (current_payer() or {}).get("organization_id")


@activity.defn
async def ask_who() -> str:
    return who()


@workflow.defn(sandboxed=False)
class Child:
    @workflow.run
    async def run(self) -> str:
        return who()


async def ask_late():
    with bill_to("inner"):
        calls = [
            execute_activity(ask_who, **SOON),
            execute_local_activity(ask_who, **SOON),
            execute_child_workflow(Child.run),
        ]
    return [*await asyncio.gather(*calls), who()]


@workflow.defn
class Sandboxed:
    @workflow.run
    async def run(self) -> list[str]:
        return await ask_late()


@workflow.defn(sandboxed=False)
class Unsandboxed:
    @workflow.run
    async def run(self) -> list[str]:
        return await ask_late()


async def test_a_function_imported_before_the_plugin_takes_the_payer_where_it_is_called(serve):
    runner = await serve(Sandboxed, Unsandboxed, Child, activities=[ask_who])

    queue = runner.task_queue

    for kind in (Sandboxed, Unsandboxed):
        with bill_to("outer"):
            call = execute_workflow(runner.client, kind.run, id=queue, task_queue=queue)
        assert await call == ["inner", "inner", "inner", "outer"]


@workflow.defn(sandboxed=False)
class Calls:
    @workflow.run
    async def run(self, name: str) -> None:
        with bill_to("acme"):
            await execute_activity(name, **SOON)


async def test_a_task_that_outlives_its_activity_keeps_only_its_own_payer(serve):
    gate, tasks = asyncio.Event(), []

    async def plain():
        during = who()
        await gate.wait()
        with bill_to("own"):
            later = asyncio.create_task(asyncio.to_thread(who))
        return during, who(), await later

    async def with_its_own():
        with bill_to("own"):
            await gate.wait()
            return who()

    @activity.defn
    async def starts_tasks() -> None:
        tasks.extend(map(asyncio.create_task, (plain(), with_its_own())))
        with bill_to("globex"):
            tasks.append(asyncio.create_task(plain()))
        await asyncio.sleep(0)

    with bill_to("around the worker"):
        runner = await serve(Calls, activities=[starts_tasks])
    await runner.run(Calls, "starts_tasks")
    gate.set()

    assert await asyncio.gather(*tasks) == [("acme", None, "own"), "own", ("globex", None, "own")]


@workflow.defn(sandboxed=False)
class Reads:
    @workflow.run
    async def run(self) -> list[str]:
        async def answers():
            with bill_to("acme"):
                for _ in range(2):
                    yield await llm_step("Hi", model="openai:gpt-6-luna", local=True)

        async def ask():
            return (await llm_step("Hi", model="openai:gpt-6-luna")).organization_id

        payers = []
        async for answer in answers():
            for start in (ask, lambda: asyncio.create_task(ask())):
                with suppress(InvalidRequest):
                    payers.append(await start())
            payers.append(answer.organization_id)
        return payers


async def test_a_generator_in_a_workflow_pays_for_its_own_steps_and_not_for_its_readers(serve):
    assert await (await serve(Reads, max_cached_workflows=0)).run(Reads) == ["acme", "acme"]
