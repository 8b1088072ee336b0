"""The stand-in is held to the SDKs' own reading of it, so that it and the gateway cannot share a mistake."""

import math

import anthropic
import openai
import pytest

from stepmeter.core.messages import ToolCall
from stepmeter.core.requests import Usage
from stepmeter.testing.provider import Answer, Failure

ANSWER = Answer(
    "Let me look.",
    thinking="Hm.",
    tool_calls=[ToolCall("call_1", "find", {"n": 7})],
    usage=Usage(100, 20, 60, 10, 5),
)
HELLO = [{"role": "user", "content": "Hello"}]


@pytest.fixture
def openai_client(stand_in):
    with openai.OpenAI(
        api_key="k", base_url=f"{stand_in.url}/v1", max_retries=0, _strict_response_validation=True
    ) as client:
        yield client


@pytest.fixture
def anthropic_client(stand_in):
    with anthropic.Anthropic(
        api_key="k", base_url=stand_in.url, max_retries=0, _strict_response_validation=True
    ) as client:
        yield client


def test_the_sdk_reads_a_response(stand_in, openai_client, stream):
    stand_in.script(ANSWER)
    if stream:
        with openai_client.responses.stream(model="m", input="Hello") as events:
            response = events.get_final_response()
    else:
        response = openai_client.responses.create(model="m", input="Hello")
    assert (response.output_text, response.output[-1].arguments) == ("Let me look.", '{"n": 7}')
    assert (response.usage.input_tokens, response.usage.input_tokens_details.cached_tokens) == (100, 60)


def test_the_sdk_reads_a_chat_completion(stand_in, openai_client, stream):
    stand_in.script(ANSWER)
    completions = openai_client.chat.completions
    if stream:
        with completions.stream(model="m", messages=HELLO, stream_options={"include_usage": True}) as events:
            completion = events.get_final_completion()
    else:
        completion = completions.create(model="m", messages=HELLO)
    message = completion.choices[0].message
    assert (message.content, message.tool_calls[0].function.arguments) == ("Let me look.", '{"n": 7}')
    assert completion.usage.total_tokens == 120


def test_the_sdk_reads_a_message(stand_in, anthropic_client, stream):
    stand_in.script(ANSWER)
    if stream:
        with anthropic_client.messages.stream(model="m", max_tokens=9, messages=HELLO) as events:
            message = events.get_final_message()
    else:
        message = anthropic_client.messages.create(model="m", max_tokens=9, messages=HELLO)
    thinking, text, call = message.content
    assert (thinking.thinking, text.text, call.input) == ("Hm.", "Let me look.", {"n": 7})
    assert (message.usage.input_tokens, message.usage.output_tokens) == (30, 20)


def test_equal_texts_get_equal_unit_vectors(openai_client):
    reply = openai_client.embeddings.create(
        model="m", input=["a", "b", "a"], dimensions=8, encoding_format="float"
    )
    first, second, third = (item.embedding for item in reply.data)
    assert first == third != second
    assert (len(first), math.hypot(*first)) == (8, pytest.approx(1))


def test_the_sdk_reads_a_failure(stand_in, anthropic_client):
    stand_in.script(Failure(429, code="enforced_spend_limit_reached"))
    with pytest.raises(anthropic.RateLimitError) as caught:
        anthropic_client.messages.create(model="m", max_tokens=9, messages=HELLO)
    assert caught.value.error_code == "enforced_spend_limit_reached"


async def test_only_whole_answers_count_as_answered(host, stream):
    answered = []
    host.stand_in.on_answered = answered.append
    await host.failure("responses", Failure(500), stream=stream)
    await host.failure("responses", Answer("One two", cut_after_chunks=1), stream=stream)
    await host.chat("responses", stream=stream)
    assert [request.answered for request in host.requests] == [False, False, True]
    assert answered == host.requests[2:]


async def test_a_broken_responder_fails_the_call_without_a_retry(host):
    host.stand_in.responder = lambda request: 1 / 0
    error = await host.failure("responses")
    assert "ZeroDivisionError" in str(error)
    assert not error.retryable
