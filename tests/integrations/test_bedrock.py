"""boto3 and `AnthropicBedrock`, unchanged. aiobotocore and the frameworks are in tests/frameworks."""

import io
import json
import subprocess
import sys
import threading
from contextlib import closing

import anthropic
import boto3
import httpx2
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError, EventStreamError
from temporalio import activity
from urllib3.exceptions import ProtocolError

from stepmeter import CredentialError, InvalidRequest, QuotaExceeded, Usage, bill_to
from stepmeter.testing import Answer, Failure, RawReply, StandInProvider
from stepmeter.testing.other_apis import amazon_frame
from tests import jobs
from tests.books import spend
from tests.integrations.calls import NO_CERTIFICATES, RunsActivity, Work
from tests.integrations.clouds import (  # noqa: F401
    AWS,
    CLAUDE_ON_BEDROCK,
    CONVERSATION,
    NOVA,
    charged,
    stepmeter_settings,
)

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)

MESSAGES = {"max_tokens": 100, "messages": [{"role": "user", "content": "Hello"}]}
ANSWER = Answer("It is near.", usage=Usage(30, 4, cache_read_tokens=20))
OWN_KEY = "bedrock-api-key-Zq7Lw2Xv9Rk4"


@pytest.fixture(scope="module")
def boto_session():
    return boto3.Session(**AWS)


@pytest.fixture
def bedrock(boto_session, stand_in):
    """It is made before the test's `Stepmeter`, like a client at the top of a module."""
    config = Config(retries={"total_max_attempts": 1}, defaults_mode="legacy")
    with closing(boto_session.client("bedrock-runtime", endpoint_url=stand_in.url, config=config)) as client:
        yield client


def converse(client):
    return client.converse(**CONVERSATION)["output"]["message"]["content"][0]["text"]


def converse_stream(client):
    events = client.converse_stream(**CONVERSATION)["stream"]
    return "".join(
        each["contentBlockDelta"]["delta"]["text"] for each in events if "contentBlockDelta" in each
    )


def invoke(client):
    reply = client.invoke_model(modelId=NOVA, body=io.BytesIO(json.dumps(MESSAGES).encode()))
    return json.load(reply["body"])["content"][0]["text"]


def invoke_stream(client):
    chunks = client.invoke_model_with_response_stream(modelId=NOVA, body=json.dumps(MESSAGES))["body"]
    return "".join(json.loads(each["chunk"]["bytes"]).get("delta", {}).get("text", "") for each in chunks)


OPERATIONS = (converse, converse_stream, invoke, invoke_stream)


async def test_each_operation_is_charged_and_then_refused(bedrock, meter, stand_in, books):
    stand_in.responder = lambda request: ANSWER
    with bill_to("acme"):
        assert [ask(bedrock) for ask in OPERATIONS] == ["It is near."] * 4
        assert charged(books) == [("bedrock", NOVA, 1, 30, 4)] * 4
        assert {entry["cache_read_tokens"] for entry in books.journal()} == {20}

        await spend(meter, 96)
        for ask in OPERATIONS:
            with pytest.raises(QuotaExceeded):
                ask(bedrock)

    assert len(stand_in.requests) == 4
    assert all(request.key.startswith("AWS4-") for request in stand_in.requests)


async def test_an_activitys_retry_gets_the_answers_that_were_paid_for(bedrock, serving, stand_in, books):
    def work():
        answers = [ask(bedrock) for ask in OPERATIONS]
        if activity.info().attempt == 1:
            raise RuntimeError("The first attempt fails after its calls.")
        return answers

    stand_in.script("One", "Two", "Three", "Four")

    assert await (await serving(work)).run(RunsActivity, Work()) == [["One", "Two", "Three", "Four"]]
    assert (len(stand_in.requests), len(books.journal())) == (4, 4)


@pytest.mark.stepmeter(enforcement="strict")
async def test_a_stream_is_held_for_and_one_that_is_left_after_a_word_is_charged(
    bedrock, meter, stand_in, books
):
    stand_in.script(Answer("It is near.", stream_gate=threading.Event()))
    with bill_to("acme"), closing(bedrock.converse_stream(**CONVERSATION)["stream"]) as events:
        next(event for event in events if "contentBlockDelta" in event)
        assert (len(books.holds()), books.journal()) == (1, [])

    [entry] = books.journal()
    assert (entry["credits"], entry["input_tokens"] > 0, books.holds()) == (1, True, [])


@pytest.mark.stepmeter(enforcement="strict")
async def test_a_failure_is_free_and_reaches_the_caller_as_botocores_own(bedrock, meter, stand_in, books):
    word = amazon_frame("contentBlockDelta", {"contentBlockIndex": 0, "delta": {"text": "It"}})
    throttled = amazon_frame("throttlingException", {"message": "Too many tokens"}, "exception")
    frames = RawReply(word + throttled, headers={"content-type": "application/vnd.amazon.eventstream"})
    cut = Answer("It is near.", cut_after_chunks=1)
    stand_in.script(Failure(429), frames, cut, cut)

    with bill_to("acme"):
        with pytest.raises(bedrock.exceptions.ThrottlingException):
            converse(bedrock)
        with pytest.raises(EventStreamError, match="Too many tokens"):
            converse_stream(bedrock)
        with pytest.raises(ProtocolError):
            converse_stream(bedrock)
        with pytest.raises(Exception, match="IncompleteRead"):
            invoke(bedrock)

    assert (books.journal(), books.holds()) == ([], [])


async def test_a_customers_key_replaces_the_signature(bedrock, meter, stand_in, books):
    await meter.organizations.create("acme")
    await meter.credentials("acme").set_key("bedrock", OWN_KEY)
    profile = "arn:aws:bedrock:us-east-1:123456789012:application-inference-profile/p"

    with bill_to("acme"):
        for ask in OPERATIONS:
            ask(bedrock)
        with pytest.raises(CredentialError, match="platform's Google Cloud project or AWS account"):
            bedrock.converse(**CONVERSATION | {"modelId": profile})
        stand_in.reject_key(OWN_KEY)
        with pytest.raises(ClientError) as rejected:
            converse(bedrock)

    assert [request.key for request in stand_in.requests] == [OWN_KEY] * 5
    assert not any(name.startswith("x-amz-") for request in stand_in.requests for name in request.headers)
    assert [entry["credits"] for entry in books.journal()] == [0] * 4
    assert rejected.value.response["Error"]["Code"] == "AccessDeniedException"
    assert OWN_KEY[-4:] not in str(rejected.value)


async def test_a_host_that_is_not_configured_is_a_gap(boto_session, meter, books, caplog):
    with (
        StandInProvider() as elsewhere,
        closing(boto_session.client("bedrock-runtime", endpoint_url=elsewhere.url)) as client,
        bill_to("acme"),
    ):
        assert {ask(client) for ask in OPERATIONS} == {"This is a stand-in answer."}

    assert sum('api = "converse"' in message for message in caplog.messages) == 4
    assert books.journal() == []


async def test_anthropics_client_is_charged(meter, stand_in, books):
    stand_in.responder = lambda request: ANSWER
    async with anthropic.AsyncAnthropicBedrock(
        aws_access_key=AWS["aws_access_key_id"],
        aws_secret_key=AWS["aws_secret_access_key"],
        aws_region=AWS["region_name"],
        base_url=stand_in.url,
        http_client=httpx2.AsyncClient(verify=NO_CERTIFICATES),
    ) as client:
        with bill_to("acme"):
            whole = await client.messages.create(model=CLAUDE_ON_BEDROCK, **MESSAGES)
            async with client.messages.stream(model=CLAUDE_ON_BEDROCK, **MESSAGES) as stream:
                assert await stream.get_final_text() == whole.content[0].text == "It is near."

    assert charged(books) == [("bedrock", CLAUDE_ON_BEDROCK, 1, 30, 4)] * 2


async def test_a_step_that_names_a_clouds_own_api_is_told_what_to_do(runner, stand_in):
    for model in (f"bedrock:{NOVA}", "gemini:gemini-2.5-flash"):
        error = await runner.fails(InvalidRequest, jobs.Ask, jobs.Job(options={"model": model}))
        assert "do not speak api" in str(error) and "OpenAI or Anthropic endpoint" in str(error)

    assert stand_in.requests == []


LATE_IMPORT = """
import asyncio, sys
from stepmeter import Settings, Stepmeter

meter = Stepmeter(Settings.load(env={}, meter_sdk_calls=True))
assert not {"botocore", "aiobotocore", "google.genai", "litellm"} & sys.modules.keys()
from botocore.httpsession import URLLib3Session
original = URLLib3Session.send.stepmeter_original
asyncio.run(meter.aclose())
assert URLLib3Session.send is original
assert not any("stepmeter" in type(finder).__module__ for finder in sys.meta_path)
"""


def test_a_library_is_patched_when_the_application_imports_it_and_not_before():
    subprocess.run([sys.executable, "-c", LATE_IMPORT], check=True)
