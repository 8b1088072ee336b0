"""Streams that are read to the end, left, cut or stalled."""

import asyncio
import gc
import json
import threading
import uuid
from datetime import timedelta

import anthropic
import httpx2
import openai
import pytest
from temporalio import activity
from temporalio.client import WorkflowFailureError
from temporalio.worker import Worker

from stepmeter import QuotaExceeded, StepmeterError, Usage, bill_to
from stepmeter.core.background import every
from stepmeter.integrations import call
from stepmeter.testing import Answer, Failure, RawReply
from tests.integrations.calls import CLAUDE, GPT, RunsActivity, Work, ask, create, reply_to, text_of, words_of
from tests.runner import Runner, until

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True, enforcement="strict")

APIS = ["responses", "chat", "messages"]
A_CREDIT_A_TOKEN = pytest.mark.stepmeter(
    models={f"openai:{GPT}": {"input_usd_per_million": 0, "output_usd_per_million": 10_000}},
    pricing={"usd_per_credit": "0.01"},
)


def stalling(stand_in, **options):
    """The next stream stops after its first word, until the event is set."""
    stand_in.script(Answer("One two three", stream_gate=(gate := threading.Event()), **options))
    return gate


async def close(stream):
    if closing := stream.close():
        await closing


@pytest.mark.parametrize("sync", [False, True])
async def test_a_stream_closed_after_its_first_token_is_charged_and_before_it_free(
    sdk, stand_in, books, sync
):
    with bill_to("acme"):
        for charged, api in enumerate(APIS):
            stalling(stand_in)
            await close(await reply_to(sdk(api, sync=sync), api, stream=True))
            assert (sum(books.counters()), books.holds()) == (charged, [])

            stalling(stand_in)
            stream = await reply_to(sdk(api, sync=sync), api, stream=True)
            await anext(words_of(api, stream))
            await close(stream)
            assert (sum(books.counters()), books.holds()) == (charged + 1, [])

    await until(lambda: all(request.abandoned for request in stand_in.requests))


@pytest.mark.parametrize("sync", [False, True])
async def test_a_stream_that_the_provider_cuts_is_free(sdk, stand_in, books, sync):
    for api in APIS:
        stand_in.script(Answer("One two three", cut_after_chunks=2))
        with pytest.raises((httpx2.TransportError, openai.APIError, anthropic.APIError)), bill_to("acme"):
            await ask(sdk(api, sync=sync), api, stream=True)

    assert (len(stand_in.requests), books.journal(), books.holds()) == (3, [], [])


@pytest.mark.parametrize(
    ("choice", "credits"),
    [
        ({"delta": {"function_call": {"arguments": "{"}}}, 1),
        ({"delta": {"audio": {"transcript": "One"}}}, 1),
        ({"delta": {"tool_calls": [{"function": {"name": "now"}}]}, "finish_reason": "tool_calls"}, 1),
        ({"delta": {"content": "One"}, "finish_reason": "error"}, 0),
    ],
)
async def test_a_stream_that_is_left_is_charged_by_what_it_brought(sdk, stand_in, books, choice, credits):
    stand_in.script(RawReply(f"data: {json.dumps({'choices': [choice]})}\n\n"))

    with bill_to("acme"):
        async with await reply_to(sdk(), "chat", stream=True) as stream:
            await anext(stream)

    assert (sum(books.counters()), books.holds()) == (credits, [])


@pytest.mark.parametrize("api", APIS)
async def test_streams_share_a_connection(sdk, stand_in, api):
    async def connections():
        client = sdk(api)
        for _ in range(2):
            await ask(client, api, stream=True)
        return len({request.client_port for request in stand_in.requests[-2:]})

    # Older OpenAI SDKs hang up by themselves at the end of a chat stream.
    expected = await connections() if api == "chat" else 1
    with bill_to("acme"):
        assert await connections() == expected


async def test_a_stream_that_is_dropped_unclosed_is_charged(sdk, stand_in, books):
    stalling(stand_in)
    with bill_to("acme"):
        async for _ in words_of("chat", await reply_to(sdk(), "chat", stream=True)):
            break

    await until(lambda: gc.collect() >= 0 and books.journal())


@A_CREDIT_A_TOKEN
@pytest.mark.stepmeter(hold_seconds=1)
async def test_a_reader_that_pauses_keeps_its_hold_and_pays_once(sdk, meter, stand_in, books):
    gate = stalling(stand_in, usage=Usage(5, 30))
    with bill_to("acme"):
        words = words_of("chat", await reply_to(sdk(), "chat", stream=True, max_tokens=90))
        first = await anext(words)
        [hold] = books.holds()
        await until(lambda: books.holds()[0]["expires_at"] > hold["expires_at"] + timedelta(seconds=1))
        with pytest.raises(QuotaExceeded, match="hold 90"):
            await ask(sdk(), "chat", max_tokens=90)

    gate.set()

    assert first + "".join([word async for word in words]) == "One two three"
    assert ([entry["credits"] for entry in books.journal()], books.holds()) == ([30], [])


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("has_begun", [False, True])
async def test_a_stream_that_lies_unread_too_long_ends_and_gives_no_more(
    sdk, stand_in, books, monkeypatch, sync, has_begun
):
    monkeypatch.setattr(call, "LONGEST_UNREAD_SECONDS", 1)
    with bill_to("acme"):
        words = words_of("chat", await reply_to(sdk(sync=sync), "chat", stream=True))
    if has_begun:
        await anext(words)

    await until(lambda: not books.holds())

    with pytest.raises(StepmeterError, match="lay unread"):
        [word async for word in words]
    assert sum(books.counters()) == has_begun


@pytest.mark.stepmeter(pricing={"usd_per_credit": "0.001"}, plans={"free": {"credits": 10_000}})
async def test_a_stopped_stream_costs_what_its_provider_has_reported(sdk, meter, stand_in, books):
    usage = Usage(input_tokens=100_010, output_tokens=200, cache_read_tokens=100_000)
    messages = [{"role": "user", "content": "word " * 80_000}]
    options = {"model": "claude-sonnet-4-5", "max_tokens": 500, "messages": messages, "stream": True}
    with bill_to("acme"):
        stalling(stand_in, usage=usage).set()
        [event async for event in await sdk("messages").messages.create(**options)]
        stalling(stand_in, usage=usage)
        async with await sdk("messages").messages.create(**options) as stream:
            await anext(words_of("messages", stream))

    # At $0.30 a million the cached tokens cost 30 credits, and at $15 a million 200 of output cost 3.
    charged = [
        (each["credits"], each["cache_read_tokens"], each["cost_is_estimated"]) for each in books.journal()
    ]
    assert charged == [(34, 100_000, False), (31, 100_000, True)]


@A_CREDIT_A_TOKEN
@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize(
    "refusal",
    [Failure(422, "Extra inputs are not permitted"), Failure(400, 'Unknown field "stream_options"')],
)
async def test_a_host_that_refuses_to_count_a_streams_tokens_still_streams(
    sdk, stand_in, books, sync, refusal
):
    stand_in.responder = lambda request: refusal if "stream_options" in request.body else "x" * 30

    with bill_to("acme"):
        for _ in range(2):
            assert await ask(sdk(sync=sync), "chat", stream=True, max_tokens=50) == "x" * 30

    assert ["stream_options" in request.body for request in stand_in.requests] == [True, False, False]
    assert [(each["credits"], each["cost_is_estimated"]) for each in books.journal()] == [(10, True)] * 2


async def test_a_streams_own_mistake_reaches_its_caller_and_the_next_is_still_counted(sdk, stand_in, books):
    stand_in.script(Failure(422, "Bad role"), Failure(422, "Bad role"))

    with bill_to("acme"):
        with pytest.raises(openai.UnprocessableEntityError, match="Bad role"):
            await ask(sdk(), "chat", stream=True)
        await ask(sdk(), "chat", stream=True)

    assert ([each["cost_is_estimated"] for each in books.journal()], books.holds()) == ([False], [])


async def test_the_sdks_stream_helpers_are_charged(sdk, stand_in, books):
    stand_in.responder = lambda request: Answer("One two", usage=Usage(5, 2))
    messages = [{"role": "user", "content": "Hello"}]

    with bill_to("acme"):
        async with sdk().responses.stream(model=GPT, input="Hello") as stream:
            assert (await stream.get_final_response()).output_text == "One two"
        async with sdk("messages").messages.stream(model=CLAUDE, max_tokens=9, messages=messages) as stream:
            assert await stream.get_final_text() == "One two"
        async with sdk().chat.completions.stream(model=GPT, messages=messages) as stream:
            assert text_of("chat", await stream.get_final_completion()) == "One two"
        raw = await create(sdk().with_options(timeout=9).with_raw_response, "chat", stream=True)
        assert [word async for word in words_of("chat", raw.parse())][-1].strip() == "two"
        async with create(sdk().with_streaming_response, "responses", stream=True) as reply:
            assert b"One two" in await reply.read()

    assert [entry["output_tokens"] for entry in books.journal()] == [2] * 5


async def test_chat_completions_show_their_usage_only_to_a_caller_that_asked(sdk, books):
    with bill_to("acme"):
        for asks in (False, True):
            stream = await reply_to(sdk(), "chat", stream=True, stream_options={"include_usage": asks})
            assert any([chunk.usage async for chunk in stream]) is asks

    assert all(entry["output_tokens"] for entry in books.journal())


@pytest.mark.parametrize("credits", [1, 0], ids=["the workflow is cancelled", "the worker stops"])
async def test_a_stream_in_an_activity_is_charged_only_if_its_caller_ends_it(
    metered_client, sdk, stand_in, books, credits
):
    stalling(stand_in)
    has_begun, queue = asyncio.Event(), uuid.uuid4().hex

    @activity.defn
    async def work():
        with every(0.05, activity.heartbeat):
            async for _ in words_of("chat", await reply_to(sdk(), "chat", stream=True)):
                has_begun.set()

    options = {"activities": [work], "max_heartbeat_throttle_interval": timedelta(milliseconds=50)}
    async with Worker(metered_client, task_queue=queue, workflows=[RunsActivity], **options):
        handle = await Runner(metered_client, queue).start(RunsActivity, Work())
        await has_begun.wait()
        if credits:
            await handle.cancel()
            await until(books.journal)

    assert (sum(books.counters()), books.holds()) == (credits, [])


@pytest.mark.parametrize("local", [False, True])
async def test_a_stream_that_its_activitys_timeout_cuts_is_free(serving, sdk, stand_in, books, local):
    stand_in.responder = lambda request: Answer("One two three", stream_gate=threading.Event())
    words = []

    async def work():
        with every(0.05, activity.heartbeat):
            async for word in words_of("chat", await reply_to(sdk(), "chat", stream=True)):
                words.append(word)

    runner = await serving(work, max_heartbeat_throttle_interval=timedelta(milliseconds=50))
    seconds = 0.25
    while not words:  # On a slow machine the first word needs more time.
        seconds *= 2
        with pytest.raises(WorkflowFailureError):
            await runner.run(RunsActivity, Work(local=local, attempts=1, seconds=seconds))
    await until(lambda: not books.holds())

    assert books.journal() == []


async def test_a_stream_that_a_finished_task_has_opened_is_charged_when_it_is_collected(sdk, stand_in, books):
    stand_in.script(Answer("One two three", stream_gate=threading.Event()))
    with bill_to("acme"):
        stream = await asyncio.ensure_future(reply_to(sdk(), "chat", stream=True))
    assert await anext(words_of("chat", stream)) == "One"

    del stream

    def is_charged():
        gc.collect()
        return books.journal()

    await until(is_charged)
    assert (sum(books.counters()), books.holds()) == (1, [])
