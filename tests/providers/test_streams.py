import asyncio
import threading

import pytest

from stepmeter.core.messages import Message
from stepmeter.core.requests import ChatRequest, Usage
from stepmeter.providers.streams import DONE, EventParser
from stepmeter.testing.provider import Answer, RawReply
from tests.providers.host import chunk, sse

HELLO = ChatRequest([Message("user", "Hello")])
OPENING = {"type": "message_start", "message": {"usage": {"input_tokens": 30, "output_tokens": 1}}}
FIRST_WORD = {
    "responses": {"type": "response.output_text.delta", "delta": "One"},
    "messages": {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "One"}},
    "chat_completions": chunk(content="One"),
}


async def test_text_arrives_while_the_stream_is_still_open(host, api):
    gate, deltas = threading.Event(), []
    host.script(Answer("One two three", thinking="Unseen", stream_gate=gate))

    def on_text(text):
        deltas.append(text)
        gate.set()

    await host.gateway.chat(host.target(api, timeout_seconds=20), HELLO, on_text)
    assert deltas == ["One", " two", " three"]


async def test_a_dropped_connection_is_a_retryable_failure(host, api, stream):
    error = await host.failure(api, Answer("One two three", cut_after_chunks=2), stream=stream)
    assert (error.kind, error.retryable) == ("connection", True)
    assert host.deltas == (["One", " two"] if stream else [])


async def test_a_stream_that_closes_cleanly_but_early_is_a_retryable_failure(host, api):
    error = await host.failure(api, sse(FIRST_WORD[api], "[DONE]"), stream=True)
    assert (error.kind, error.retryable, host.deltas) == ("connection", True, ["One"])


async def test_a_garbled_event_is_not_skipped(host):
    reply = sse(chunk(content="Do"), '{"choices": [{"delta', chunk("stop", content=" pay"))
    assert (await host.failure("chat_completions", reply, stream=True)).kind == "server"


async def test_a_break_after_the_finish_reason_keeps_the_answer(host):
    host.script(sse(chunk("stop", content="Whole"), '{"usage": {"prompt_tok'))
    reply = await host.chat("chat_completions", stream=True)
    assert (reply.answer.message.content, reply.measurement.usage) == ("Whole", Usage())


@pytest.mark.parametrize(
    ("api", "event", "kind", "retryable"),
    [
        ("messages", {"type": "error", "error": {"type": "overloaded_error"}}, "server", True),
        ("messages", {"type": "error", "error": {"type": "rate_limit_error"}}, "rate_limit", True),
        ("messages", {"type": "error", "error": {"type": "billing_error"}}, "out_of_money", False),
        ("responses", {"type": "error", "code": "server_error", "message": "Oops"}, "server", True),
        (
            "responses",
            {"type": "error", "error": {"code": "context_length_exceeded"}},
            "context_length",
            False,
        ),
        (
            "responses",
            {"type": "response.failed", "response": {"error": {"code": "invalid_prompt"}}},
            "bad_request",
            False,
        ),
        ("responses", {"type": "response.failed", "response": {}}, "server", True),
        ("chat_completions", {"error": {"code": 429, "message": "Slow down"}}, "rate_limit", True),
        ("chat_completions", chunk("error"), "server", True),
    ],
)
async def test_an_error_event_under_http_200_is_a_failure(host, api, event, kind, retryable):
    error = await host.failure(api, sse(FIRST_WORD[api], event), stream=True)
    assert (error.kind, error.retryable, error.status) == (kind, retryable, 200)


async def test_an_error_event_keeps_the_counts_so_far(host):
    reply = sse(OPENING, {"type": "error", "error": {"type": "api_error"}})
    assert (await host.failure("messages", reply, stream=True)).usage == Usage(30, 1, 0, 0, 0)


@pytest.mark.parametrize(("later", "input_tokens"), [(None, 30), (450, 450)])
async def test_anthropics_counts_are_running_totals(host, later, input_tokens):
    counts = {"input_tokens": later, "output_tokens": 12}
    host.script(
        sse(OPENING, {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": counts})
    )
    assert (await host.chat("messages", stream=True)).measurement.usage == Usage(input_tokens, 12, 0, 0, 0)


async def test_counts_that_a_host_repeats_are_counted_once(host):
    counts = {"prompt_tokens": 8, "completion_tokens": 2}
    host.script(sse(chunk("stop", content="Hi") | {"x_groq": {"usage": counts}}, {"usage": counts}))
    assert (await host.chat("chat_completions", stream=True)).measurement.usage.total_tokens == 10


async def test_a_character_split_between_events_is_joined(host):
    host.script(sse(chunk(content="A \ud83e"), chunk("stop", content="\udd86")))
    reply = await host.chat("chat_completions", stream=True)
    assert (host.deltas, reply.answer.message.content) == (["A ", "🦆"], "A 🦆")


async def test_a_host_that_ignores_stream_gives_one_delta(host):
    host.script(RawReply({"choices": [{"message": {"content": "All at once"}, "finish_reason": "stop"}]}))
    await host.chat("chat_completions", stream=True)
    assert host.deltas == ["All at once"]


def test_events_survive_any_split_of_the_bytes():
    first = ': ping\r\n\r\nevent: a\r\ndata: {"a":\r\ndata: "🦆"}\r\n\r\n'
    stream = first.encode() + b'data:{"b": 1}\n\ndata: [DONE]\n\n'
    for at in range(len(stream)):
        parser = EventParser()
        assert [*parser.feed(stream[:at]), *parser.feed(stream[at:])] == [{"a": "🦆"}, {"b": 1}, DONE]


async def test_cancelling_a_stream_hangs_up_on_the_provider(host, api):
    started = asyncio.Event()
    host.script(Answer("One two", stream_gate=threading.Event()))
    call = asyncio.create_task(host.gateway.chat(host.target(api), HELLO, lambda text: started.set()))
    await started.wait()
    call.cancel()
    with pytest.raises(asyncio.CancelledError):
        await call
    async with asyncio.timeout(20):
        while not host.requests[0].abandoned:
            await asyncio.sleep(0.005)
    assert not host.requests[0].answered
