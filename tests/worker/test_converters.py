"""The plugin with the user's data converter, codec and external storage."""

import base64
import uuid
from dataclasses import replace

import pytest
from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.client import Client
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.converter import (
    DataConverter,
    ExternalStorage,
    PayloadCodec,
    StorageDriver,
    StorageDriverClaim,
)

from stepmeter import (
    ConfigurationError,
    LlmResult,
    QuotaExceeded,
    Settings,
    StepmeterPlugin,
    bill_to,
    invoke,
    llm_step,
    read_stream,
)
from stepmeter.client.connection import connect, data_converter
from stepmeter.worker import own_worker
from tests.books import spend
from tests.interceptors.test_metered import Paint, Studio
from tests.jobs import GPT, Ask, Job
from tests.runner import events, until
from tests.workflows.test_features import Classify, Embed, Verdict

VERDICT = '{"reasoning": "", "category": "billing", "urgency": 1}'


class Scrambler(PayloadCodec):
    async def encode(self, payloads):
        scrambled = (base64.b64encode(each.SerializeToString()) for each in payloads)
        return [Payload(metadata={"encoding": b"scrambled"}, data=data) for data in scrambled]

    async def decode(self, payloads):
        return [
            Payload.FromString(base64.b64decode(each.data))
            if each.metadata["encoding"] == b"scrambled"
            else each
            for each in payloads
        ]


class Shelf(StorageDriver):
    def __init__(self):
        self.stored = {}

    def name(self):
        return "shelf"

    async def store(self, context, payloads):
        new = {uuid.uuid4().hex: each.SerializeToString() for each in payloads}
        self.stored |= new
        return [StorageDriverClaim(claim_data={"key": key}) for key in new]

    async def retrieve(self, context, claims):
        return [Payload.FromString(self.stored[claim.claim_data["key"]]) for claim in claims]


SCRAMBLING = replace(DataConverter.default, payload_codec=Scrambler())


@pytest.fixture
def client_with(meter, stepmeter_temporal):
    return lambda converter: Client.connect(
        stepmeter_temporal.address, data_converter=converter, plugins=[StepmeterPlugin(meter)]
    )


@pytest.mark.parametrize("converter", [pydantic_data_converter, SCRAMBLING], ids=["pydantic", "codec"])
async def test_it_works_with_the_users_converter(serve, meter, stand_in, client_with, converter):
    client = await client_with(converter)
    runner = await serve(Ask, Classify, Paint, client=client, activities=[Studio().paint])
    stand_in.script(VERDICT, "Private answer", "One-off")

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
    assert (b"Private" in history) == (converter is not SCRAMBLING)


@workflow.defn
class ReturnResult:
    @workflow.run
    async def run(self) -> LlmResult[Verdict]:
        with bill_to("acme"):
            return await llm_step("Classify", model=GPT, output=Verdict)


async def test_a_workflow_can_return_a_result_with_its_output(serve, stand_in, client_with):
    stand_in.script(VERDICT)
    runner = await serve(ReturnResult, client=await client_with(pydantic_data_converter))

    result = await runner.run(ReturnResult)

    assert (isinstance(result, LlmResult), result.output) == (True, Verdict.model_validate_json(VERDICT))


async def test_external_storage_lifts_the_payload_limits(serve, stand_in, client_with):
    shelf = Shelf()
    client = await client_with(
        replace(DataConverter.default, external_storage=ExternalStorage(drivers=[shelf]))
    )
    runner = await serve(Ask, Embed, client=client)
    long = "x" * 2_500_000
    stand_in.responder = lambda request: request.prompt

    assert (await runner.run(Ask, Job(prompt=long)))[0].text == long
    assert (await invoke(client, long, organization_id="acme", model=GPT)).text == long
    assert await runner.run(Embed, 200, "openai:text-embedding-3-large", 3072) == [200, 3072, 1]
    assert shelf.stored


async def test_stepmeters_own_worker_takes_the_converter_from_the_settings(
    meter, client_with, stepmeter_temporal
):
    client = await client_with(SCRAMBLING)
    env = {"TEMPORAL_ADDRESS": stepmeter_temporal.address}
    handle = await client.start_workflow(
        "stepmeter.record",
        {"organization_id": "nobody"},
        id=str(uuid.uuid4()),
        task_queue=meter.settings.task_queue,
    )
    async with own_worker(await connect(Settings.load(env=env)), meter):
        [failed, *_] = await until(lambda: events(handle, "workflow_task_failed"))
    assert "`data_converter`" in failed.workflow_task_failed_event_attributes.failure.message
    await handle.terminate()

    async with own_worker(
        await connect(Settings.load(env=env, data_converter=f"{__name__}:SCRAMBLING")), meter
    ):
        assert (await invoke(client, "Hi", organization_id="acme", model=GPT)).credits == 1


@pytest.mark.parametrize("name", ["no_such_module:converter", "json:converter", "json:dumps", "json"])
def test_a_wrong_converter_setting_is_named(name):
    with pytest.raises(ConfigurationError, match="data_converter"):
        data_converter(Settings.load(env={}, data_converter=name))
