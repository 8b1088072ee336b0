"""Model calls that are seen and cannot be metered, and traffic that is none of ours."""

import asyncio
import contextvars
import multiprocessing
from collections import Counter

import httpx2
import openai
import pytest
from temporalio import activity
from temporalio.client import Client
from temporalio.runtime import MetricBuffer, Runtime, TelemetryConfig

from stepmeter import InvalidRequest, StepmeterPlugin, bill_to
from stepmeter.integrations.context import charged_already, current_place
from stepmeter.testing import StandInProvider
from stepmeter.workflows.payer import direct_payer
from tests.integrations.calls import GPT, RunsActivity, Work, ask, create

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)
refusing = pytest.mark.stepmeter(refuse_unmetered_calls=True)


@pytest.fixture
def gaps(sdk):
    """By reason: a call, and words of its remedy."""
    with StandInProvider() as elsewhere:

        async def plain():
            await ask(sdk())

        async def on_a_thread():
            await asyncio.get_running_loop().run_in_executor(None, create, sdk(sync=True), "chat")

        async def unknown():
            await ask(sdk(base_url=f"{elsewhere.url}/v1"))

        async def unpriced():
            await sdk().images.generate(model="gpt-image-2", prompt="A cat")

        yield {
            "no_payer": (plain, "`with bill_to(organization_id):`"),
            "no_context": (on_a_thread, "`asyncio.to_thread`"),
            "unknown_provider": (unknown, "[providers]"),
            "unpriced_endpoint": (unpriced, "`@metered`"),
        }


async def test_each_gap_is_counted_and_logged_once(serving, gaps, meter, books, stepmeter_temporal, caplog):
    buffer = MetricBuffer(100_000)
    runtime = Runtime(telemetry=TelemetryConfig(metrics=buffer))
    client = await Client.connect(
        stepmeter_temporal.address, runtime=runtime, plugins=[StepmeterPlugin(meter)]
    )

    async def work():
        await gaps[reason][0]()

    runner = await serving(work, client=client)
    for reason, (_, remedy) in gaps.items():
        caplog.clear()
        await runner.run(RunsActivity, Work(organization=None if reason == "no_payer" else "acme", times=2))
        [warning] = caplog.messages
        assert "is not metered" in warning and remedy in warning

    updates = [each for each in buffer.retrieve_updates() if each.metric.name == "stepmeter_unmetered_calls"]
    assert Counter(each.attributes["reason"] for each in updates) == dict.fromkeys(gaps, 2)
    assert books.journal() == []


@refusing
async def test_the_setting_refuses_each_gap_at_its_first_attempt(serving, gaps, stand_in):
    attempts = []

    async def work():
        attempts.append(activity.info().attempt)
        await gaps[reason][0]()

    runner = await serving(work)
    for reason, (_, remedy) in gaps.items():
        job = Work(organization=None if reason == "no_payer" else "acme")
        assert remedy in str(await runner.fails(InvalidRequest, RunsActivity, job))

    assert (attempts, stand_in.requests) == ([1] * 4, [])


@refusing
async def test_a_background_response_is_a_gap(sdk):
    for stream in (False, True):
        with pytest.raises(InvalidRequest, match="background"), bill_to("acme"):
            await ask(sdk(), background=True, stream=stream)


@refusing
async def test_a_providers_unpriced_endpoint_is_a_gap_without_an_sdk_too(meter, stand_in):
    async with httpx2.AsyncClient() as http:
        with pytest.raises(InvalidRequest, match="cannot price"), bill_to("acme"):
            await http.post(f"{stand_in.url}/v1/images/generations", json={"prompt": "A cat"})


@refusing
async def test_other_traffic_passes_untouched(sdk, meter, stand_in, books):
    await meter.organizations.create("acme")
    with StandInProvider() as chat_service, bill_to("acme"):
        await meter.credentials("acme").set_key("openai", "sk-their-own-key")
        await sdk().models.list()
        with pytest.raises(openai.NotFoundError):
            await sdk().moderations.create(input="Hello")
        async with httpx2.AsyncClient() as http:
            reply = await http.post(f"{chat_service.url}/v1/messages", json={"model": GPT, "messages": []})

    assert (reply.status_code, chat_service.requests[0].key, books.journal()) == (200, None, [])


def tell_payer(pipe):
    pipe.send((direct_payer(), current_place().is_charged))


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_forked_process_does_not_keep_the_payer_that_it_was_forked_under(meter):
    def fork():
        with charged_already(), bill_to("acme"):
            child.start()

    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=tell_payer, args=[theirs])
    with ours, theirs:
        contextvars.copy_context().run(fork)
        assert ours.recv() == (None, False)
    child.join()
