"""What a stream has consumed when its caller stops reading it."""

import asyncio
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from stepmeter.core.messages import Message
from stepmeter.core.requests import ChatRequest, Usage
from stepmeter.providers.prices import estimate_cost
from stepmeter.providers.reader import ReplyReader
from stepmeter.settings import Settings
from tests.providers.host import chunk, sse
from tests.providers.reading import TARGET, read

GUESS = Usage(133_000, 4096)
CACHED = {"input_tokens": 10, "cache_read_input_tokens": 100_000, "output_tokens": 1}
THOUGHTS = [{"type": "text", "text": "Hm"}]
CREATED = {"type": "response.created", "response": {"model": "gpt-5", "service_tier": "flex", "output": []}}
WORDS = {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "x" * 30}}


def start(**counts):
    return {"type": "message_start", "message": {"model": "claude-sonnet-4-5", "usage": counts}}


def end(**counts):
    return {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": counts}


def block(**fields):
    return {"type": "content_block_start", "index": 0, "content_block": fields}


def delta(**fields):
    return {"type": "content_block_delta", "index": 0, "delta": fields}


def item(**fields):
    return {"type": "response.output_item.added", "output_index": 0, "item": fields}


def test_a_stopped_stream_is_priced_by_the_cache_counts_that_it_began_with():
    so_far = read("messages", start(**CACHED, service_tier="standard"), WORDS).so_far(GUESS)

    assert (so_far.usage, so_far.is_estimated) == (Usage(100_010, 10, 100_000, 0, 0), True)
    assert so_far.price_context == {"service_tier": "standard"}
    cost = estimate_cost(Settings(), "anthropic", "claude-sonnet-4-5", so_far, datetime.now(UTC))
    assert cost == (10 * 3 + 100_000 * Decimal("0.3") + 10 * 15) / 10**6


@pytest.mark.parametrize(
    ("api", "events", "expected"),
    [
        ("messages", [start(input_tokens=0, output_tokens=0), WORDS], (133_000, 10, True)),
        ("messages", [start(input_tokens=7, output_tokens=50), WORDS], (7, 50, True)),
        ("messages", [start(**CACHED), WORDS, end(output_tokens=4)], (100_010, 4, False)),
        ("messages", [start(**CACHED), WORDS, end()], (100_010, 10, True)),
        ("chat_completions", [chunk(content="x" * 30)], (133_000, 10, True)),
        ("chat_completions", [chunk("stop", content="x" * 30)], (133_000, 10, True)),
        ("chat_completions", [chunk(content="x" * 30) | {"usage": {"prompt_tokens": 7}}], (7, 10, True)),
        (
            "chat_completions",
            [chunk("stop", content="x" * 30), {"usage": {"prompt_tokens": 7, "completion_tokens": 4}}],
            (7, 4, False),
        ),
        (
            "responses",
            [CREATED, {"type": "response.output_text.delta", "delta": "x" * 30}],
            (133_000, 10, True),
        ),
    ],
)
def test_only_what_the_provider_has_not_reported_is_estimated(api, events, expected):
    so_far = read(api, *events).so_far(GUESS)
    assert (so_far.usage.input_tokens, so_far.usage.output_tokens, so_far.is_estimated) == expected


def test_a_stopped_response_keeps_its_model_and_tier():
    so_far = read("responses", CREATED, item(type="reasoning", encrypted_content="e")).so_far(GUESS)
    assert (so_far.response_model, so_far.price_context) == ("gpt-5", {"service_tier": "flex"})


@pytest.mark.parametrize(
    ("api", "event"),
    [
        ("messages", block(type="redacted_thinking", data="secret")),
        ("messages", block(type="thinking", thinking="Hm")),
        ("messages", delta(type="thinking_delta", thinking="Hm")),
        ("messages", block(type="tool_use", name="approve", input={})),
        ("responses", item(type="function_call", name="approve", arguments="")),
        ("chat_completions", chunk(tool_calls=[{"function": {"name": "approve", "arguments": ""}}])),
        ("messages", delta(type="signature_delta", signature="signed")),
        ("messages", delta(type="input_json_delta", partial_json="{")),
        ("responses", item(type="reasoning", summary=[], encrypted_content="secret")),
        ("responses", item(type="function_call", name="now", arguments="{}")),
        ("responses", {"type": "response.reasoning_summary_text.delta", "delta": "Hm"}),
        ("chat_completions", chunk(reasoning_content="Hm")),
        ("chat_completions", chunk(reasoning_details=[{"type": "reasoning.text", "text": "Hm"}])),
        ("chat_completions", chunk(reasoning_details=[{"type": "reasoning.encrypted", "data": "secret"}])),
        (
            "chat_completions",
            chunk(content=[{"type": "thinking", "thinking": THOUGHTS}]),
        ),
        ("chat_completions", chunk(audio={"data": "AAAA"})),
    ],
)
def test_reasoning_and_arguments_of_any_form_begin_an_answer(api, event):
    assert read(api, event).so_far(GUESS).usage.total_tokens == 133_001


@pytest.mark.parametrize(
    ("api", "events"),
    [
        ("messages", [start(**CACHED), block(type="thinking", thinking="", signature="")]),
        ("messages", [start(**CACHED), WORDS, {"type": "error", "error": {"type": "overloaded_error"}}]),
        ("responses", [CREATED, item(type="reasoning", summary=[])]),
        ("responses", [item(type="reasoning", encrypted_content="e"), {"type": "response.failed"}]),
        ("chat_completions", [chunk(role="assistant", content="")]),
        ("chat_completions", [chunk(content="Hi"), chunk("error")]),
    ],
)
def test_a_stream_that_failed_or_brought_nothing_has_consumed_nothing(api, events):
    assert read(api, *events).so_far(GUESS) is None


def test_a_stream_of_two_choices_is_whole_only_when_both_have_ended():
    reader, seen = ReplyReader("chat_completions", TARGET, choices=2), []
    for index in (0, 1):
        choice = {"index": index, "delta": {"content": "x" * 30}, "finish_reason": "stop"}
        reader.feed(sse({"choices": [choice]}).body.encode())
        seen.append((reader.is_whole, reader.so_far(GUESS).usage.output_tokens))
    assert seen == [(False, 10), (True, 20)]


async def test_the_caller_of_a_cancelled_call_can_ask_its_reader(host, api):
    def stop(text):
        raise asyncio.CancelledError

    target = host.target(api)
    reader = ReplyReader(api, target)
    with pytest.raises(asyncio.CancelledError):
        await host.gateway.chat(target, ChatRequest([Message("user", "Hello")]), stop, reader)
    assert reader.so_far(GUESS).usage.output_tokens >= 1


@pytest.mark.parametrize("cached", ["cache_read_input_tokens", "cache_creation_input_tokens"])
@pytest.mark.parametrize("answered", [{"input_tokens": 200, "output_tokens": 9}, {}], ids=["on", "paused"])
def test_a_compaction_that_a_stream_began_with_is_counted_once(cached, answered):
    long_writes = {"ephemeral_1h_input_tokens": 40_000 if "creation" in cached else 0}
    began = {"input_tokens": 50, cached: 40_000, "cache_creation": long_writes, "output_tokens": 3}
    iterations = [began | {"type": "compaction", "output_tokens": 70}]
    iterations += [answered | {"type": "message"}] if answered else []
    totals = {"input_tokens": 0, "output_tokens": 0, cached: 0, **answered, "iterations": iterations}

    streamed = read("messages", start(**began), WORDS, end(**totals)).outcome()

    assert streamed.usage.total_tokens == 50 + 40_000 + 70 + sum(answered.values())
    assert streamed == read("messages", model="claude-sonnet-4-5", content=[], usage=totals).outcome()
