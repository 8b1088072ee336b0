"""One-off calls from web handlers."""

import asyncio
import json
import threading
from contextlib import aclosing, asynccontextmanager
from datetime import timedelta

import pytest
from pydantic import BaseModel
from pydantic_core import to_jsonable_python
from temporalio.client import Client
from temporalio.common import RetryPolicy
from temporalio.plugin import SimplePlugin
from temporalio.worker import Worker

from stepmeter import (
    ConfigurationError,
    InvalidOutput,
    InvalidRequest,
    ProviderError,
    QuotaExceeded,
    StepmeterError,
    StepmeterPlugin,
    bill_to,
    invoke,
    stream_invoke,
)
from stepmeter.client import one_off
from stepmeter.testing import Answer, Failure
from tests.books import spend
from tests.jobs import GPT
from tests.runner import events, until

ACME = {"organization_id": "acme", "model": GPT}


@pytest.fixture
def client(runner):
    return runner.client


class Subject(BaseModel):
    subject: str


async def test_a_call_is_metered_under_its_source(client, stand_in, books):
    stand_in.script('{"subject": "Hello"}')

    result = await invoke(client, "Write", output=Subject, source="compose", user_id="ann", **ACME)
    with bill_to("globex"):
        await invoke(client, "Write", model=GPT, local=True)

    assert (result.output, result.credits) == (Subject(subject="Hello"), 1)
    assert [
        (row["organization_id"], row["user_id"], row["source"], row["source_id"]) for row in books.rows()
    ] == [
        ("acme", "ann", "compose", None),
        ("globex", None, "other", None),
    ]


async def test_errors_have_the_same_types_as_in_a_workflow(client, meter, stand_in):
    stand_in.script(Failure(500), "Not JSON")
    with pytest.raises(ProviderError) as failure:
        await invoke(client, "Hi", retry_policy=RetryPolicy(maximum_attempts=1), **ACME)
    assert failure.value.kind == "server"
    with pytest.raises(InvalidOutput):
        await invoke(client, "Hi", output=Subject, **ACME)
    with pytest.raises(InvalidRequest, match="empty"):
        await invoke(client, "", **ACME)
    with pytest.raises(InvalidRequest, match="organization_id"):
        await invoke(client, "Hi", model=GPT)

    await spend(meter, 99)
    with pytest.raises(QuotaExceeded) as refusal:
        await anext(stream_invoke(client, "Hi", **ACME))
    assert (refusal.value.used, refusal.value.limit) == (100, 100)


async def test_an_idempotency_key_returns_the_first_answer(client, stand_in, books):
    stand_in.script("First", "Second")
    key = "request-1"

    together = await asyncio.gather(*(invoke(client, "Hi", idempotency_key=key, **ACME) for _ in range(3)))
    later = [event async for event in stream_invoke(client, "Hi", idempotency_key=key, **ACME)]
    other = await invoke(client, "Hi", idempotency_key=key, organization_id="globex", model=GPT)

    assert [result.text for result in together] == ["First"] * 3
    assert [(event.kind, event.text) for event in later] == [("text", "First"), ("end", "")]
    assert (other.text, books.counters()) == ("Second", (2, 0))


async def test_a_key_whose_call_failed_can_be_used_again(client, stand_in):
    stand_in.script(Failure(400), "Better")
    options = {"idempotency_key": "request-1", **ACME}
    with pytest.raises(ProviderError):
        await invoke(client, "Hi", **options)

    assert (await invoke(client, "Hi", **options)).text == "Better"


async def test_a_stream_ends_with_the_result(client, stand_in, books):
    gate = threading.Event()
    stand_in.script(Answer("One two three", stream_gate=gate))
    stream = []

    async for event in stream_invoke(client, "Count", source="chat", **ACME):
        stream.append(event)
        gate.set()

    assert (stream[0].text.strip(), "".join(event.text for event in stream)) == ("One", "One two three")
    assert (stream[-1].kind, stream[-1].result.text, books.counters()) == ("end", "One two three", (1, 0))


async def test_closing_a_stream_stops_the_call_and_charges_it(client, stand_in, books):
    stand_in.script(Answer("One two three", stream_gate=threading.Event()))

    async with aclosing(
        stream_invoke(client, "Count", heartbeat_timeout=timedelta(seconds=2), **ACME)
    ) as stream:
        await anext(stream)

    assert [entry["credits"] for entry in await until(books.journal)] == [1]
    await until(lambda: stand_in.requests[0].abandoned)


async def test_a_call_with_a_key_outlives_its_caller(client, stand_in):
    gate = threading.Event()
    stand_in.script(Answer("Kept going", gate=gate))
    options = {"idempotency_key": "request-1", **ACME}
    caller = asyncio.create_task(invoke(client, "Hi", **options))
    await until(lambda: stand_in.requests)

    caller.cancel()
    await asyncio.wait([caller])
    gate.set()

    assert ((await invoke(client, "Hi", **options)).text, len(stand_in.requests)) == ("Kept going", 1)


async def test_an_answer_beyond_the_payload_limit_arrives(client, stand_in):
    stand_in.script("🦄" * 600_000)

    assert (await invoke(client, "Hi", **ACME)).text == "🦄" * 600_000


@pytest.mark.stepmeter(embedded_worker=False)
async def test_without_a_worker_the_call_times_out_and_says_why(client):
    with pytest.raises(StepmeterError, match="worker"):
        await invoke(client, "Hi", execution_timeout=timedelta(seconds=0.5), **ACME)
    with pytest.raises(StepmeterError, match="worker"):
        await anext(stream_invoke(client, "Hi", execution_timeout=timedelta(seconds=0.5), **ACME))


@pytest.mark.stepmeter(embedded_worker=False)
async def test_a_call_that_no_worker_serves_is_ended_and_names_the_queue(client, meter, monkeypatch):
    monkeypatch.setattr(one_off, "_PATIENCE_SECONDS", 0.1)

    for call in (invoke, stream_invoke):
        with pytest.raises(ConfigurationError, match=f"No worker.*{meter.settings.task_queue}"):
            await call(client, "Hi", **ACME)


async def test_a_slow_call_is_not_taken_for_one_without_a_worker(client, meter, stand_in, monkeypatch):
    await invoke(client, "Warm up", **ACME)
    # The worker is not this client's own, so Temporal is asked about it.
    client = await Client.connect(client.service_client.config.target_host, plugins=[StepmeterPlugin(meter)])
    monkeypatch.setattr(one_off, "_PATIENCE_SECONDS", 0.01)
    stand_in.script(Answer("Slow", delay=timedelta(seconds=0.3)))

    assert (await invoke(client, "Hi", **ACME)).text == "Slow"


async def test_a_call_waits_for_a_worker_of_its_process_that_is_slow_to_start(serve, meter, monkeypatch):
    await meter._gateway.ready()
    monkeypatch.setattr(one_off, "_PATIENCE_SECONDS", 0.001)
    monkeypatch.setattr(meter._gateway, "ready", lambda: asyncio.sleep(0.5))

    assert (await invoke((await serve()).client, "Hi", **ACME)).credits == 1


async def test_a_call_waits_for_a_worker_of_its_process_that_has_started_and_is_slow_to_poll(
    meter, metered_client, monkeypatch
):
    @asynccontextmanager
    async def dawdling():
        await asyncio.sleep(1)
        yield

    monkeypatch.setattr(one_off, "_PATIENCE_SECONDS", 0.001)
    slow = SimplePlugin("slow", run_context=dawdling)
    # On the worker's own connection, the call would be handed over as it starts, without any poll.
    address, plugins = metered_client.service_client.config.target_host, metered_client.config()["plugins"]
    caller = await Client.connect(address, plugins=plugins)

    async with Worker(metered_client, task_queue=meter.settings.task_queue, plugins=[slow]):
        assert (await invoke(caller, "Hi", **ACME)).credits == 1


async def test_an_awaited_stream_is_refused_before_it_begins_and_loses_no_event(client, meter, stand_in):
    await spend(meter, 99)
    stand_in.script("One two three")

    stream = await stream_invoke(client, "Count", **ACME)

    assert "".join([event.text async for event in stream]) == "One two three"
    with pytest.raises(QuotaExceeded):
        await stream_invoke(client, "Count", **ACME)


async def test_a_result_as_json_has_its_text(client, stand_in):
    stand_in.script("Hello")
    result = await invoke(client, "Hi", **ACME)

    [payload] = await client.data_converter.encode([result])

    assert json.loads(payload.data)["text"] == to_jsonable_python(result)["text"] == "Hello"


async def test_a_call_is_handed_straight_to_a_worker_in_its_own_process(client, meter):
    for _ in range(2):
        await invoke(client, "Hi", **ACME)

    async def listed():
        runs = [run async for run in client.list_workflows(f'TaskQueue="{meter.settings.task_queue}"')]
        return len(runs) == 2 and max(runs, key=lambda run: run.start_time)

    [started] = await events(
        client.get_workflow_handle((await until(listed)).id), "workflow_execution_started"
    )
    assert started.workflow_execution_started_event_attributes.eager_execution_accepted
