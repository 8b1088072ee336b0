"""Turns each API's usage object into the same counts."""

from typing import Any

from stepmeter.core.requests import Usage
from stepmeter.core.text import label
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text
from stepmeter.providers.target import Measurement

# Anthropic leaves these iterations out of its totals.
_UNCOUNTED_ITERATIONS = ("compaction", "advisor_message")


def measure_chat(body: Json) -> Measurement:
    return _measurement(body, _openai_usage(as_object(body.get("usage")), "prompt", "completion"))


def measure_response(body: Json) -> Measurement:
    kinds = [item.get("type") for item in as_objects(body.get("output"))]
    searches = _count(body, "tool_usage", "web_search", "num_requests")
    return _measurement(
        body,
        _openai_usage(as_object(body.get("usage")), "input", "output"),
        web_searches=kinds.count("web_search_call") if searches is None else searches,
        storage_searches=kinds.count("file_search_call"),
    )


def measure_message(body: Json) -> Measurement:
    counts = as_object(body.get("usage"))
    parts = [
        counts,
        *(i for i in as_objects(counts.get("iterations")) if i.get("type") in _UNCOUNTED_ITERATIONS),
    ]
    return _measurement(
        body,
        sum(map(_anthropic_usage, parts), Usage()),
        cache_write_1h_tokens=sum(
            _count(p, "cache_creation", "ephemeral_1h_input_tokens") or 0 for p in parts
        ),
        web_searches=_count(counts, "server_tool_use", "web_search_requests") or 0,
    )


def measure_embeddings(body: Json) -> Measurement:
    tokens = _count(body, "usage", "prompt_tokens") or _count(body, "usage", "total_tokens")
    return _measurement(body, Usage() if tokens is None else Usage(tokens, 0, 0, 0, 0))


def _count(value: Any, *path: str) -> int | None:
    for name in path:
        value = as_object(value).get(name)
    return as_count(value)


def _openai_usage(counts: Json, asked: str, said: str) -> Usage:
    input_tokens, output_tokens = _count(counts, f"{asked}_tokens"), _count(counts, f"{said}_tokens")
    if input_tokens is None and output_tokens is None:
        return Usage()
    reasoning = _count(counts, f"{said}_tokens_details", "reasoning_tokens") or 0
    if input_tokens is not None and output_tokens is not None:
        # Gemini and xAI bill thinking that shows in the total but not in the completion count.
        hidden = max(0, (_count(counts, "total_tokens") or 0) - input_tokens - output_tokens)
        output_tokens, reasoning = output_tokens + hidden, max(reasoning, hidden)
    read = _count(counts, f"{asked}_tokens_details", "cached_tokens") or _count(
        counts, "prompt_cache_hit_tokens"
    )
    written = _count(counts, f"{asked}_tokens_details", "cache_write_tokens")
    return Usage(input_tokens, output_tokens, read or 0, written or 0, reasoning)


def _anthropic_usage(counts: Json) -> Usage:
    uncached, output_tokens = _count(counts, "input_tokens"), _count(counts, "output_tokens")
    if uncached is None and output_tokens is None:
        return Usage()
    read = _count(counts, "cache_read_input_tokens") or 0
    written = _count(counts, "cache_creation_input_tokens") or 0
    reasoning = _count(counts, "output_tokens_details", "thinking_tokens") or 0
    return Usage(
        None if uncached is None else uncached + read + written, output_tokens, read, written, reasoning
    )


def _measurement(body: Json, usage: Usage, **units: int) -> Measurement:
    context = {
        "service_tier": as_text(body.get("service_tier")),
        "speed": as_text(as_object(body.get("usage")).get("speed")),
    }
    return Measurement(
        usage,
        label(as_text(body.get("model"))) or None,
        {name: count for name, count in units.items() if count},
        {name: label(value) for name, value in context.items() if value},
    )
