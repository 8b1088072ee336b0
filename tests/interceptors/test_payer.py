"""The payer is the innermost `bill_to` around the line that asks, however the request travels."""

import asyncio
import inspect
import uuid
from datetime import timedelta
from unittest import mock

import nexusrpc
import pytest
from temporalio import activity, nexus, workflow
from temporalio.api.nexus.v1 import EndpointSpec, EndpointTarget
from temporalio.api.operatorservice.v1 import CreateNexusEndpointRequest
from temporalio.client import (
    Client,
    Schedule,
    ScheduleActionStartWorkflow,
    ScheduleSpec,
    ScheduleUpdate,
    WithStartWorkflowOperation,
)
from temporalio.common import HeaderCodecBehavior, WorkflowIDConflictPolicy

import stepmeter
from stepmeter import StepmeterPlugin, bill_to, embed_step, invoke, llm_step, metered, stream_invoke
from tests.jobs import GPT
from tests.runner import until

with workflow.unsafe.imports_passed_through():
    from tests.worker.test_converters import SCRAMBLING

SOON = {"start_to_close_timeout": timedelta(seconds=30)}


async def who_pays():
    return (await llm_step("Hi", model=GPT, local=True)).organization_id


def charged(books):
    return sorted(entry["organization_id"] for entry in books.journal())


@metered
@activity.defn
async def paint() -> None:
    pass


@activity.defn
async def start_from_activity() -> str:
    options = {"id": str(uuid.uuid4()), "task_queue": activity.info().task_queue}
    return await activity.client().execute_workflow(Single.run, **options)


@workflow.defn
class Single:
    @workflow.run
    async def run(self) -> str:
        return await who_pays()


@workflow.defn
class Desk:
    """Makes a step for each signal and update."""

    @workflow.run
    async def run(self) -> None:
        await workflow.wait_condition(lambda: False)

    @workflow.signal
    async def tell(self) -> None:
        await who_pays()

    @workflow.update
    async def ask(self) -> str:
        return await who_pays()

    @workflow.update
    async def ask_on_the_house(self) -> str:
        with bill_to("house"):
            return await who_pays()


@nexusrpc.service
class Counter:
    ask: nexusrpc.Operation[None, str]


@nexusrpc.handler.service_handler(service=Counter)
class CounterHandler:
    @nexus.workflow_run_operation
    async def ask(self, context: nexus.WorkflowRunOperationContext, input: None) -> nexus.WorkflowHandle[str]:
        return await context.start_workflow(Single.run, id=str(uuid.uuid4()))


@workflow.defn
class GathersLater:
    @workflow.run
    async def run(self, endpoint: str) -> list[str]:
        desk = await workflow.start_child_workflow(
            Desk.run, parent_close_policy=workflow.ParentClosePolicy.ABANDON
        )
        ways = {
            "step": lambda: llm_step("Hi", model=GPT),
            "local step": lambda: llm_step("Hi", model=GPT, local=True),
            "stream": lambda: llm_step("Hi", model=GPT, stream=True),
            "embedding": lambda: embed_step(["Hi"], model="openai:text-embedding-3-small"),
            "task": lambda: asyncio.create_task(who_pays()),
            "activity": lambda: workflow.execute_activity(paint, **SOON),
            "started activity": lambda: workflow.start_activity(paint, **SOON),
            "local activity": lambda: workflow.execute_local_activity(paint, **SOON),
            "an activity's workflow": lambda: workflow.execute_activity(start_from_activity, **SOON),
            "child": lambda: workflow.execute_child_workflow(Single.run),
            "child's signal": lambda: desk.signal(Desk.tell),
            "external signal": lambda: workflow.get_external_workflow_handle(desk.id).signal("tell"),
            "nexus": lambda: workflow.create_nexus_client(
                service=Counter, endpoint=endpoint
            ).execute_operation(Counter.ask, None),
        }
        calls = []
        for organization, ask in ways.items():
            with bill_to(organization):
                calls.append(ask())
        await asyncio.gather(*calls)
        await who_pays()
        return list(ways)


@pytest.mark.parametrize("outer", ["outer", None])
async def test_work_that_a_workflow_awaits_after_its_block_is_charged_to_the_block(serve, books, outer):
    runner = await serve(
        *(GathersLater, Single, Desk),
        activities=[paint, start_from_activity],
        nexus_service_handlers=[CounterHandler()],
    )
    target = EndpointTarget(worker=EndpointTarget.Worker(namespace="default", task_queue=runner.task_queue))
    await runner.client.operator_service.create_nexus_endpoint(
        CreateNexusEndpointRequest(spec=EndpointSpec(name=runner.task_queue, target=target))
    )

    if outer:
        with bill_to(outer):
            expected = [*await runner.run(GathersLater, runner.task_queue), outer]
        await until(lambda: len(charged(books)) >= len(expected))
        assert charged(books) == sorted(expected)
    else:
        error = await runner.fails(stepmeter.InvalidRequest, GathersLater, runner.task_queue)
        assert "Nobody pays" in str(error)
        await until(lambda: len(set(charged(books))) == 13)


async def test_each_request_of_a_client_is_charged_to_the_block_that_made_it(serve, books):
    runner = await serve(Single, Desk, activities=[paint])
    client, queue = runner.client, runner.task_queue
    with bill_to("owner"):
        desk = await runner.start(Desk)
    joining = {
        "id": desk.id,
        "task_queue": queue,
        "id_conflict_policy": WorkflowIDConflictPolicy.USE_EXISTING,
    }

    async def read(stream):
        return [event async for event in stream]

    ways = {
        "start": lambda: client.start_workflow(Single.run, id=f"{queue}-1", task_queue=queue),
        "execute": lambda: client.execute_workflow(Single.run, id=f"{queue}-2", task_queue=queue),
        "signal": lambda: desk.signal(Desk.tell),
        "update": lambda: desk.execute_update(Desk.ask),
        "signal with start": lambda: client.start_workflow(Desk.run, start_signal="tell", **joining),
        "update with start": lambda: client.execute_update_with_start_workflow(
            Desk.ask, start_workflow_operation=WithStartWorkflowOperation(Desk.run, **joining)
        ),
        "schedule": lambda: client.create_schedule(queue, schedule_of(queue), trigger_immediately=True),
        "invoke": lambda: invoke(client, "Hi", model=GPT),
        "stream": lambda: read(stream_invoke(client, "Hi", model=GPT)),
    }
    calls = []
    for organization, ask in ways.items():
        with bill_to(organization):
            calls.append(ask())
    with bill_to("outer"):
        await asyncio.gather(*calls)
        assert await desk.execute_update(Desk.ask_on_the_house) == "house"
    assert await desk.execute_update(Desk.ask) == "owner"

    await until(lambda: len(charged(books)) >= len(ways) + 2)
    assert charged(books) == sorted([*ways, "house", "owner"])


@workflow.defn
class MovesOn:
    @workflow.run
    async def run(self, payer: str) -> str:
        if payer == "a signal's":
            await workflow.wait_condition(lambda: False)
        with bill_to(payer):
            workflow.continue_as_new(workflow=Single.run)

    @workflow.signal
    def move(self) -> None:
        workflow.continue_as_new(workflow=Single.run)


async def test_the_next_run_takes_the_blocks_payer_and_never_a_senders(serve):
    runner = await serve(MovesOn, Single)
    with bill_to("owner"):
        moved, signalled = await runner.start(MovesOn, "globex"), await runner.start(MovesOn, "a signal's")
    with bill_to("guest"):
        await signalled.signal(MovesOn.move)

    assert (await moved.result(), await signalled.result()) == ("globex", "owner")


@workflow.defn
class StartsEarly:
    def __init__(self):
        self.asked = asyncio.create_task(who_pays())

    @workflow.run
    async def run(self) -> str:
        return await self.asked


async def test_a_task_made_by_a_workflows_constructor_has_the_runs_payer(serve):
    runner = await serve(StartsEarly)

    with bill_to("owner"):
        assert await runner.run(StartsEarly) == "owner"


def schedule_of(queue):
    return Schedule(
        ScheduleActionStartWorkflow(Single.run, id=str(uuid.uuid4()), task_queue=queue), ScheduleSpec()
    )


@pytest.mark.parametrize("headers", list(HeaderCodecBehavior))
async def test_an_updated_schedule_has_the_updates_payer_or_else_keeps_its_own(
    serve, meter, stepmeter_temporal, headers
):
    options = {"data_converter": SCRAMBLING, "header_codec_behavior": headers}
    client = await Client.connect(stepmeter_temporal.address, plugins=[StepmeterPlugin(meter)], **options)
    queue = (await serve(Single, client=client)).task_queue
    with bill_to("first"):
        handle = await client.create_schedule(queue, schedule_of(queue))

    async def payer_after(update):
        await update
        before = (await handle.describe()).info.num_actions
        await handle.trigger()

        async def started():
            info = (await handle.describe()).info
            return info.num_actions > before and info.recent_actions[-1].action

        return await client.get_workflow_handle((await until(started)).workflow_id).result()

    def renew(given):
        return ScheduleUpdate(schedule_of(queue))

    async def keep(given):
        return ScheduleUpdate(given.description.schedule)

    with bill_to("second"):
        renewed = handle.update(renew)
    with bill_to("third"):
        kept = handle.update(keep)
    updates = [renewed, kept, handle.update(renew), handle.update(keep)]

    assert [await payer_after(each) for each in updates] == ["second", "third", "third", "third"]


async def test_tasks_can_share_one_bill_to():
    acme, gate = bill_to("acme"), asyncio.Event()

    async def visit():
        with acme:
            await gate.wait()
        return stepmeter.workflows.payer.current_payer()

    visits = asyncio.gather(visit(), visit())
    await asyncio.sleep(0)
    gate.set()

    assert await visits == [None, None]


async def test_mock_still_sees_coroutine_functions(metered_client):
    for name in ("llm_step", "embed_step", "invoke"):
        assert inspect.iscoroutinefunction(getattr(stepmeter, name))
        for options in ({}, {"autospec": True}):
            with mock.patch.object(stepmeter, name, return_value="Mocked", **options) as mocked:
                assert await mocked("Hi") == "Mocked"
    with mock.patch("temporalio.workflow.execute_activity") as mocked:
        assert isinstance(mocked, mock.AsyncMock)
    client = mock.create_autospec(Client, instance=True)
    await client.start_workflow("Flow", id="a", task_queue="b")
    client.start_workflow.assert_awaited_once_with("Flow", id="a", task_queue="b")
