"""How the plugin fits into a user's client and workers."""

import asyncio
import threading
import uuid
from contextlib import asynccontextmanager
from datetime import timedelta

import pytest
from temporalio import workflow
from temporalio.client import Client
from temporalio.plugin import SimplePlugin
from temporalio.worker import Worker

from stepmeter import (
    ConfigurationError,
    Settings,
    Stepmeter,
    StepmeterPlugin,
    invoke,
)
from stepmeter.testing import Answer
from tests.jobs import GPT, Ask, Job
from tests.runner import until


async def test_it_works_with_the_workflow_cache_off(serve, stand_in, books):
    runner = await serve(max_cached_workflows=0)

    for options in ({}, {"local": True}, {"stream": True}):
        await runner.run(Ask, Job(steps=3, options=options))

    assert (len(stand_in.requests), books.counters()) == (9, (9, 0))


@workflow.defn(sandboxed=False)
class NoAi:
    @workflow.run
    async def run(self) -> str:
        return "Done"


async def test_it_adds_nothing_to_a_workflow_without_steps(serve, stepmeter_temporal):
    async def history_on(runner):
        handle = await runner.start(NoAi)
        await handle.result()
        events = (await handle.fetch_history()).events
        return [event.event_type for event in events], dict(
            events[0].workflow_execution_started_event_attributes.header.fields
        )

    plain = await Client.connect(stepmeter_temporal.address)

    assert await history_on(await serve(NoAi)) == await history_on(await serve(NoAi, client=plain))


async def test_it_can_go_on_the_worker_alone(serve, meter, stepmeter_temporal):
    client = await Client.connect(stepmeter_temporal.address)
    runner = await serve(client=client, plugins=[StepmeterPlugin(meter)])

    await runner.run(Ask, Job())
    await invoke(client, "Hi", organization_id="acme", model=GPT, task_queue=meter.settings.task_queue)

    assert (await meter.quota("acme").status()).used == 2


async def test_the_plugin_on_both_client_and_worker_is_named_as_the_cause(metered_client, meter):
    with pytest.warns(match="same plugin"), pytest.raises(ConfigurationError, match="StepmeterPlugin twice"):
        Worker(metered_client, task_queue="twice", workflows=[NoAi], plugins=[StepmeterPlugin(meter)])


@pytest.mark.parametrize("order", [1, -1])
async def test_other_plugins_are_set_up_once(serve, meter, stepmeter_temporal, order):
    setups = []

    @asynccontextmanager
    async def set_up():
        setups.append("run")
        yield

    def activities(given):
        setups.append("configure")
        return given or []

    plugins = [StepmeterPlugin(meter), SimplePlugin("other", activities=activities, run_context=set_up)]
    runner = await serve(client=await Client.connect(stepmeter_temporal.address, plugins=plugins[::order]))
    await invoke(runner.client, "Hi", organization_id="acme", model=GPT)

    assert setups == ["configure", "run"]


async def test_workflows_and_activities_can_have_workers_of_their_own(serve, books):
    runner = await serve(no_remote_activities=True)

    async with Worker(runner.client, task_queue=runner.task_queue):
        await runner.run(Ask, Job(steps=2))

    assert books.counters() == (2, 0)


async def test_its_own_queue_is_served_until_the_last_worker_stops(runner):
    async with Worker(runner.client, task_queue=str(uuid.uuid4()), workflows=[NoAi]):
        pass

    assert (await invoke(runner.client, "Hi", organization_id="acme", model=GPT)).credits == 1


@pytest.mark.parametrize(
    "outdate", ["DROP SCHEMA stepmeter CASCADE", "UPDATE stepmeter.alembic_version SET version_num = '0000'"]
)
async def test_a_worker_on_an_outdated_schema_says_so_at_start(metered_client, books, outdate):
    books.sql(outdate)

    with pytest.raises(ConfigurationError, match="stepmeter migrate"):
        await Worker(metered_client, task_queue=str(uuid.uuid4()), workflows=[NoAi]).run()
    with pytest.raises(ConfigurationError, match="stepmeter migrate"):
        async with Worker(metered_client, task_queue=str(uuid.uuid4()), workflows=[NoAi]):
            await asyncio.Event().wait()


async def test_a_worker_without_an_encryption_key_says_so_at_start(stepmeter_env, stepmeter_temporal):
    async with Stepmeter(Settings.load(env=stepmeter_env | {"STEPMETER_ENCRYPTION_KEYS": ""})) as meter:
        client = await Client.connect(stepmeter_temporal.address, plugins=[StepmeterPlugin(meter)])

        with pytest.raises(ConfigurationError, match="stepmeter encryption generate"):
            await Worker(client, task_queue=str(uuid.uuid4()), workflows=[NoAi]).run()


async def test_a_graceful_shutdown_lets_a_call_finish(metered_client, stand_in, books):
    gate, queue = threading.Event(), str(uuid.uuid4())
    stand_in.script(Answer("Hi", gate=gate))
    worker = Worker(
        metered_client, task_queue=queue, workflows=[Ask], graceful_shutdown_timeout=timedelta(minutes=1)
    )
    running = asyncio.create_task(worker.run())
    await metered_client.start_workflow(Ask.run, Job(), id=queue, task_queue=queue)
    await until(lambda: stand_in.requests)

    stopping = asyncio.create_task(worker.shutdown())
    await asyncio.sleep(0)
    gate.set()
    await asyncio.gather(stopping, running)

    assert len(books.journal()) == 1
