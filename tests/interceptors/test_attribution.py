"""How `bill_to` travels, and what Temporal is told about a step."""

import contextvars
import uuid
from datetime import timedelta

import pytest
from temporalio import workflow
from temporalio.api.sdk.v1 import WorkflowMetadata
from temporalio.client import (
    Schedule,
    ScheduleActionStartWorkflow,
    ScheduleSpec,
    WithStartWorkflowOperation,
)
from temporalio.common import Priority, WorkflowIDConflictPolicy

from stepmeter import InvalidRequest, Usage, bill_to, llm_step, run_usage
from stepmeter.testing import Answer
from stepmeter.workflows.payer import current_payer
from tests.jobs import CLAUDE, GPT, Ask, Job
from tests.runner import events, until


@workflow.defn
class Child:
    @workflow.run
    async def run(self) -> None:
        await llm_step("Hi", model=GPT)


@workflow.defn
class Parent:
    @workflow.run
    async def run(self) -> None:
        await workflow.execute_child_workflow(Child.run)
        with bill_to("globex", source="dataset"):
            await workflow.execute_child_workflow(Child.run)


@workflow.defn
class Handlers:
    @workflow.run
    async def run(self) -> None:
        await workflow.wait_condition(lambda: run_usage().calls == 2 and workflow.all_handlers_finished())

    @workflow.update
    async def ask(self) -> int:
        return (await llm_step("Hi", model=GPT)).credits

    @workflow.signal
    async def tell(self) -> None:
        await llm_step("Hi", model=GPT)


def payers(books):
    return {(row["organization_id"], row["user_id"], row["source"], row["source_id"]) for row in books.rows()}


async def test_a_clients_payer_reaches_child_workflows(serve, books):
    runner = await serve(Parent, Child)

    with bill_to("acme", user_id="ann"):
        await runner.run(Parent)

    assert payers(books) == {("acme", "ann", "workflow", "Child"), ("globex", None, "dataset", "Child")}


async def test_a_clients_payer_reaches_update_and_signal_handlers(serve, books):
    runner = await serve(Handlers)
    start = WithStartWorkflowOperation(
        Handlers.run,
        id=str(uuid.uuid4()),
        task_queue=runner.task_queue,
        id_conflict_policy=WorkflowIDConflictPolicy.FAIL,
    )

    with bill_to("acme"):
        assert await runner.client.execute_update_with_start_workflow(
            Handlers.ask, start_workflow_operation=start
        )
    handle = await start.workflow_handle()
    await handle.signal(Handlers.tell)
    await handle.result()

    assert (payers(books), books.counters()) == ({("acme", None, "workflow", "Handlers")}, (2, 0))


async def test_a_clients_payer_reaches_scheduled_workflows(serve, books):
    runner = await serve(Child)
    action = ScheduleActionStartWorkflow(Child.run, id=str(uuid.uuid4()), task_queue=runner.task_queue)

    with bill_to("acme"):
        schedule = Schedule(action, ScheduleSpec())
        await runner.client.create_schedule(str(uuid.uuid4()), schedule, trigger_immediately=True)

    assert await until(lambda: payers(books)) == {("acme", None, "workflow", "Child")}
    assert not action.headers


async def test_a_payer_does_not_outlive_its_block_or_leak_into_a_worker(serve):
    with bill_to("acme"):
        runner = await serve(Child)

    await runner.fails(InvalidRequest, Child)


def test_an_abandoned_block_that_is_closed_later_leaves_the_present_payer_alone():
    def abandoned():
        with bill_to("outer"), bill_to("inner"):
            yield

    block = abandoned()
    contextvars.Context().run(next, block)

    with bill_to("acme"):
        block.close()
        assert current_payer()["organization_id"] == "acme"


@workflow.defn
class Prioritised:
    @workflow.run
    async def run(self, organization: str) -> None:
        with bill_to(organization):
            await llm_step("a", model=GPT)
            await llm_step("b", model=GPT, priority=Priority(priority_key=1))
            await llm_step("c", model=GPT, priority=Priority(fairness_key="mine"))


async def priorities(handle):
    await handle.result()
    scheduled = await events(handle, "activity_task_scheduled")
    given = [event.activity_task_scheduled_event_attributes.priority for event in scheduled]
    return [(priority.priority_key, priority.fairness_key) for priority in given]


async def test_the_organization_is_the_fairness_key_unless_the_user_set_one(serve):
    runner = await serve(Prioritised)

    assert await priorities(await runner.start(Prioritised, "acme")) == [
        (0, "acme"),
        (1, "acme"),
        (0, "mine"),
    ]
    inheriting = await runner.start(Prioritised, "acme", priority=Priority(fairness_key="tier-1"))
    assert "acme" not in [key for _, key in await priorities(inheriting)]
    [(_, key), *_] = await priorities(await runner.start(Prioritised, "🦄" * 100))
    assert 0 < len(key.encode()) <= 64


@workflow.defn
class Described:
    @workflow.run
    async def run(self) -> None:
        workflow.set_current_details("Ticket 7")
        with bill_to("acme"):
            await llm_step("a", model=GPT, summary="Q&A on #42, my_ticket!")
            await llm_step("b", model=CLAUDE, summary="# ![x](http://x) <b> _y_ &amp;")


async def test_the_runs_details_show_steps_tokens_and_credits(serve, stand_in):
    stand_in.responder = lambda request: Answer("Hi", usage=Usage(1000, 200))
    handle = await (await serve(Described)).start(Described)
    await handle.result()

    metadata = await handle.query("__temporal_workflow_metadata", result_type=WorkflowMetadata)

    lines = metadata.current_details.splitlines()
    assert lines[:3] == ["Ticket 7", "", "**AI usage:** 2 steps, 2,400 tokens, 2 credits"]
    assert lines[-2:] == [
        f"1. Q&A on #42, my_ticket! · {GPT} · 1,200 tokens · 1 credit",
        rf"2. \# !\[x\](http://x) \<b> \_y\_ \&amp; · {CLAUDE} · 1,200 tokens · 1 credit",
    ]


@pytest.mark.stepmeter(search_attributes=True)
async def test_runs_can_be_searched_by_organization(runner):
    organization = str(uuid.uuid4())
    handle = await runner.start(Ask, Job(organization, steps=3))
    await handle.result()

    async def found():
        query = f'StepmeterOrganization="{organization}"'
        return [
            run.id async for run in runner.client.list_workflows(query, rpc_timeout=timedelta(seconds=30))
        ]

    assert await until(found) == [handle.id]
    assert len(await events(handle, "upsert_workflow_search_attributes")) == 1
