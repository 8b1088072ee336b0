"""How the plugin fits into a user's client and workers."""

import asyncio
import base64
import dataclasses
import threading
import uuid
from datetime import timedelta

import pytest
from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.client import Client
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.converter import DataConverter, PayloadCodec
from temporalio.testing import WorkflowEnvironment
from temporalio.worker import Worker

from stepmeter import (
    ConfigurationError,
    QuotaExceeded,
    Settings,
    Stepmeter,
    StepmeterPlugin,
    invoke,
    read_stream,
)
from stepmeter.dev.temporal import time_skipping_server_path
from stepmeter.own_work import keep_schedules
from stepmeter.testing import Answer
from tests.books import spend
from tests.runner import until
from tests.steps.test_features import Classify
from tests.steps.test_metered import Paint, Studio
from tests.workflows import GPT, Ask, Job


class Scrambler(PayloadCodec):
    async def encode(self, payloads):
        return [
            Payload(metadata={"encoding": b"scrambled"}, data=base64.b64encode(p.SerializeToString()))
            for p in payloads
        ]

    async def decode(self, payloads):
        return [
            Payload.FromString(base64.b64decode(p.data)) if p.metadata["encoding"] == b"scrambled" else p
            for p in payloads
        ]


CONVERTERS = {
    "pydantic": pydantic_data_converter,
    "codec": dataclasses.replace(DataConverter.default, payload_codec=Scrambler()),
}


@pytest.mark.parametrize("name", CONVERTERS)
async def test_it_works_with_the_users_converter(serve, meter, stand_in, stepmeter_temporal, name):
    converter = CONVERTERS[name]
    client = await Client.connect(
        stepmeter_temporal.address, data_converter=converter, plugins=[StepmeterPlugin(meter)]
    )
    runner = await serve(Ask, Classify, Paint, client=client, activities=[Studio().paint])
    stand_in.script('{"reasoning": "", "category": "billing", "urgency": 1}', "Private answer", "One-off")

    assert await runner.run(Classify, GPT) == "billing"
    handle = await runner.start(Ask, Job(prompt="Private prompt", options={"stream": True}))
    assert "".join([event.text async for event in read_stream(client, handle.id)]) == "Private answer"
    assert (await handle.result())[0].text == "Private answer"
    assert (await invoke(client, "Hi", organization_id="acme", model=GPT)).text == "One-off"
    assert await runner.run(Paint, "cat", False) == ("://pictures.test/cat", 5)
    await spend(meter, 92)
    assert (await runner.fails(QuotaExceeded, Ask, Job())).used == 100

    assert client.data_converter is converter
    history = b"".join(event.SerializeToString() for event in (await handle.fetch_history()).events)
    assert (b"Private" in history) == (name != "codec")


async def test_it_works_with_the_workflow_cache_off(serve, stand_in, books):
    runner = await serve(max_cached_workflows=0)

    for options in ({}, {"local": True}, {"stream": True}):
        await runner.run(Ask, Job(steps=3, options=options))

    assert (len(stand_in.requests), books.counters()) == (9, (9, 0))


async def test_it_works_on_the_time_skipping_server(meter, books):
    path = str(time_skipping_server_path())
    async with await WorkflowEnvironment.start_time_skipping(test_server_existing_path=path) as environment:
        client = Client(**environment.client.config() | {"plugins": [StepmeterPlugin(meter)]})
        async with Worker(client, task_queue="skipping", workflows=[Ask]):
            await client.execute_workflow(Ask.run, Job(steps=2), id="skipping", task_queue="skipping")

    assert books.counters() == (2, 0)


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

        with pytest.raises(ConfigurationError, match="stepmeter keys generate"):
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


@pytest.mark.stepmeter(sweep_interval_seconds=60)
async def test_the_sweeps_schedule_follows_the_setting(runner, meter):
    handle = runner.client.get_schedule_handle(f"{meter.settings.task_queue}-sweep")

    async def seconds():
        [outcome] = await asyncio.gather(handle.describe(), return_exceptions=True)
        return None if isinstance(outcome, Exception) else outcome.schedule.spec.intervals[0].every.seconds

    assert await until(seconds) == Settings().sweep_interval_seconds
    for interval in (300, 0):
        await keep_schedules(
            runner.client, meter.settings.model_copy(update={"sweep_interval_seconds": interval})
        )
        assert await seconds() == (interval or None)
