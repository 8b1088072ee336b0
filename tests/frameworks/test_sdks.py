"""google-genai and aiobotocore, unchanged."""

import json
import subprocess
import sys
import threading

import pytest
from aiobotocore.config import AioConfig
from aiobotocore.session import get_session
from google import genai
from google.oauth2.credentials import Credentials
from temporalio import activity

from stepmeter import QuotaExceeded, Stepmeter, Usage, bill_to
from stepmeter.core import patches
from stepmeter.testing import Answer, Failure, StandInProvider
from tests.books import spend
from tests.integrations.calls import RunsActivity, Work
from tests.integrations.clouds import AWS, CONVERSATION, GEMINI, NOVA, charged
from tests.runner import until

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)

ANSWER = Answer("It is near.", usage=Usage(30, 4))
HELLO = {"model": GEMINI, "contents": "Hello"}
VERTEX = {"vertexai": True, "project": "p", "location": "global", "credentials": Credentials("stand-in")}
BODY = json.dumps({"max_tokens": 100, "messages": [{"role": "user", "content": "Hello"}]})


def test_the_installed_packages_have_every_name():
    for package in ("aiobotocore", "botocore", "google.genai", "litellm"):
        patches.check(package)


def gemini_calls(client):
    async def blocking():
        return client.models.generate_content(**HELLO).text

    async def blocking_stream():
        return "".join(each.text or "" for each in client.models.generate_content_stream(**HELLO))

    async def awaited():
        return (await client.aio.models.generate_content(**HELLO)).text

    async def awaited_stream():
        return "".join(
            [each.text or "" async for each in await client.aio.models.generate_content_stream(**HELLO)]
        )

    return blocking, blocking_stream, awaited, awaited_stream


def bedrock_calls(client):
    async def converse():
        return (await client.converse(**CONVERSATION))["output"]["message"]["content"][0]["text"]

    async def converse_stream():
        events = (await client.converse_stream(**CONVERSATION))["stream"]
        deltas = [each["contentBlockDelta"]["delta"] async for each in events if "contentBlockDelta" in each]
        return "".join(delta["text"] for delta in deltas)

    async def invoke():
        async with (await client.invoke_model(modelId=NOVA, body=BODY))["body"] as body:
            return json.loads(await body.read())["content"][0]["text"]

    async def invoke_stream():
        chunks = (await client.invoke_model_with_response_stream(modelId=NOVA, body=BODY))["body"]
        return "".join(
            [json.loads(each["chunk"]["bytes"]).get("delta", {}).get("text", "") async for each in chunks]
        )

    return converse, converse_stream, invoke, invoke_stream


@pytest.fixture
async def bedrock(stand_in):
    config = AioConfig(retries={"total_max_attempts": 1})
    async with get_session().create_client(
        "bedrock-runtime", endpoint_url=stand_in.url, config=config, **AWS
    ) as client:
        yield client


@pytest.fixture(params=["gemini", "vertex", "bedrock"])
async def calls(request, bedrock):
    """The four ways to ask, on a client that is older than the test's `Stepmeter`."""
    if request.param == "bedrock":
        yield bedrock_calls(bedrock)
        return
    with genai.Client(**VERTEX if request.param == "vertex" else {}) as client:
        async with client.aio:
            yield gemini_calls(client)


async def test_each_way_to_ask_is_charged_and_then_refused(calls, meter, stand_in, books):
    stand_in.responder = lambda request: ANSWER
    with bill_to("acme"):
        assert [await ask() for ask in calls] == ["It is near."] * 4
        assert [each[2:] for each in charged(books)] == [(1, 30, 4)] * 4

        await spend(meter, 96)
        for ask in calls:
            with pytest.raises(QuotaExceeded):
                await ask()

    assert len(stand_in.requests) == 4


async def test_an_activitys_retry_gets_the_answers_that_were_paid_for(calls, serve, stand_in, books):
    @activity.defn
    async def work():
        answers = [await ask() for ask in calls]
        if activity.info().attempt == 1:
            raise RuntimeError("The first attempt fails after its calls.")
        return answers

    stand_in.script("One", "Two", "Three", "Four")
    runner = await serve(RunsActivity, activities=[work])

    assert await runner.run(RunsActivity, Work()) == [["One", "Two", "Three", "Four"]]
    assert (len(stand_in.requests), len(books.journal())) == (4, 4)


@pytest.mark.stepmeter(enforcement="strict")
async def test_a_failure_and_a_cut_are_free(calls, meter, stand_in, books):
    with bill_to("acme"):
        for ask in calls:
            stand_in.script(Failure(400, "No such thing"), Answer("It is near.", cut_after_chunks=1))
            with pytest.raises(Exception, match="No such thing"):
                await ask()
            with pytest.raises(Exception, match=r"(?i)incomplete|not completed|complete message|closed"):
                await ask()

    assert (len(stand_in.requests), books.journal(), books.holds()) == (8, [], [])


async def test_a_customers_key_is_used(bedrock, meter, stand_in):
    await meter.organizations.create("acme")
    for provider in ("gemini", "bedrock"):
        await meter.credentials("acme").set_key(provider, "their-own-key")

    with genai.Client() as client, bill_to("acme"):
        async with client.aio:
            for ask in (*gemini_calls(client), *bedrock_calls(bedrock)):
                await ask()

    assert [request.key for request in stand_in.requests] == ["their-own-key"] * 8


async def test_a_bedrock_stream_that_is_closed_after_a_word_is_charged(bedrock, meter, stand_in, books):
    stand_in.script(Answer("It is near.", stream_gate=threading.Event()))
    with bill_to("acme"):
        events = (await bedrock.converse_stream(**CONVERSATION))["stream"]
    async for event in events:
        if "contentBlockDelta" in event:
            break
    events.close()

    assert [entry["credits"] for entry in await until(books.journal)] == [1]
    await until(lambda: stand_in.requests[0].abandoned)


async def test_embeddings_are_charged(meter, stand_in, books):
    stand_in.responder = lambda request: ANSWER
    for options in ({}, VERTEX):
        with genai.Client(**options) as client, bill_to("acme"):
            client.models.embed_content(model="gemini-embedding-001", contents="Hello")

    assert [(each["model_type"], each["input_tokens"]) for each in books.journal()] == [
        ("embedding", None),
        ("embedding", 30),
    ]


async def test_a_host_that_is_not_configured_is_a_gap(meter, books, caplog):
    with StandInProvider() as elsewhere, genai.Client(http_options={"base_url": elsewhere.url}) as client:
        async with (
            client.aio,
            get_session().create_client("bedrock-runtime", endpoint_url=elsewhere.url, **AWS) as bedrock,
        ):
            with bill_to("acme"):
                answers = {await ask() for ask in (*gemini_calls(client)[2:], *bedrock_calls(bedrock))}

    assert answers == {"This is a stand-in answer."}
    assert (sum("is not metered" in message for message in caplog.messages), books.journal()) == (6, [])


async def test_a_client_that_was_made_under_the_patch_works_after_it(stepmeter_settings):
    async with Stepmeter(stepmeter_settings):
        client = genai.Client()

    async with client.aio:
        assert [await ask() for ask in gemini_calls(client)] == ["This is a stand-in answer."] * 4
    client.close()


LATE_IMPORT = """
import sys
from stepmeter import Settings, Stepmeter

meter = Stepmeter(Settings.load(env={}, meter_sdk_calls=True))
assert not {"aiobotocore", "google.genai", "litellm"} & sys.modules.keys()
from aiobotocore.httpsession import AIOHTTPSession
from google.genai._api_client import BaseApiClient
assert AIOHTTPSession.send.stepmeter_original and BaseApiClient._use_aiohttp.stepmeter_original
"""


def test_a_library_is_patched_when_the_application_imports_it_and_not_before():
    subprocess.run([sys.executable, "-c", LATE_IMPORT], check=True)
