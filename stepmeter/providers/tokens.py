"""Turns each API's usage object into the same counts, wherever a host has put them."""

from dataclasses import replace
from decimal import Decimal, InvalidOperation
from typing import Any

from stepmeter.core.requests import Usage
from stepmeter.core.text import label
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text
from stepmeter.providers.target import Measurement

# Anthropic leaves these iterations out of its totals.
_UNCOUNTED_ITERATIONS = ("compaction", "advisor_message")
_INPUT_DETAILS = ("prompt_tokens_details", "input_tokens_details", "prompt_token_details")
_OUTPUT_DETAILS = ("completion_tokens_details", "output_tokens_details")
# Each is looked for in the details, and beside them.
_CACHE_READ = (
    "cached_tokens",
    "cache_read_input_tokens",
    "cache_read_tokens",
    "prompt_cache_hit_tokens",
    "num_cached_tokens",
    "cached_prompt_text_tokens",
)
_CACHE_WRITE = (
    "cache_write_tokens",
    "cache_creation_input_tokens",
    "cache_creation_tokens",
    "cache_write_input_tokens",
)
_SEARCHES = (
    ("server_tool_use", "web_search_requests"),
    ("num_search_queries",),
    ("tool_calls_details", "search_web", "invocation"),
    ("server_side_tool_usage_details", "web_search_calls"),
)
_TICKS_PER_USD = 10**10
_MAX_COST_USD = 10_000


def chat_counts(body: Json) -> Json:
    """The usage object of a Chat Completions reply or chunk."""
    holders = (body, as_object(body.get("x_groq")), *as_objects(body.get("choices")))
    return next((usage for holder in holders if (usage := as_object(holder.get("usage")))), {})


def measure_chat(body: Json) -> Measurement:
    counts = chat_counts(body)
    return _measurement(body, counts, _openai_usage(counts))


def measure_response(body: Json) -> Measurement:
    counts, output = as_object(body.get("usage")), as_objects(body.get("output"))
    kinds = [item.get("type") for item in output]
    searches = _count(body, "tool_usage", "web_search", "num_requests")
    whole = _measurement(
        body,
        counts,
        _openai_usage(counts),
        web_searches=kinds.count("web_search_call") if searches is None else searches,
        storage_searches=kinds.count("file_search_call"),
    )
    image = as_object(as_object(body.get("tool_usage")).get("image_gen"))
    if not (usage := _openai_usage(image)).total_tokens:
        return whole
    tools = (
        each for each in (*output, *as_objects(body.get("tools"))) if "image_gen" in as_text(each.get("type"))
    )
    units = {
        "input_image_tokens": _count(image, "input_tokens_details", "image_tokens") or 0,
        "cache_image_read_tokens": _count(image, "cached_tokens_details", "cached_image_tokens") or 0,
        "output_image_tokens": (usage.output_tokens or 0)
        - (_count(image, "output_tokens_details", "text_tokens") or 0),
    }
    model = next(filter(None, map(_model, tools)), None)
    return replace(whole, parts=(whole, Measurement(usage, model, units, is_image_tool=True)))


def measure_message(body: Json) -> Measurement:
    counts = as_object(body.get("usage"))
    extra = [
        each for each in as_objects(counts.get("iterations")) if each.get("type") in _UNCOUNTED_ITERATIONS
    ]
    # An advisor is another model, with prices of its own.
    advisors = [each for each in extra if _model(each)]
    whole = _measure_iterations(body, [counts, *extra])
    if not advisors:
        return whole
    own = _measure_iterations(body, [counts, *(each for each in extra if not _model(each))])
    return replace(whole, parts=(own, *(_measure_iterations(each, [each]) for each in advisors)))


def _measure_iterations(body: Json, iterations: list[Json]) -> Measurement:
    return _measurement(body, iterations[0], sum(map(_anthropic_usage, iterations), Usage()), *iterations[1:])


def measure_embeddings(body: Json) -> Measurement:
    counts = as_object(body.get("usage"))
    tokens = _first([counts], "prompt_tokens", "input_tokens", "total_tokens")
    return _measurement(body, counts, Usage() if tokens is None else Usage(tokens, 0, 0, 0, 0))


def _count(value: Any, *path: str) -> int | None:
    for name in path:
        value = as_object(value).get(name)
    return as_count(value)


def _first(holders: list[Json], *names: str) -> int | None:
    """The first count above zero: proxies leave a 0 in one place and the real count in another."""
    found = (as_count(holder[name]) for holder in holders for name in names if name in holder)
    known = [count for count in found if count is not None]
    return next(filter(None, known), 0 if known else None)


def _details(counts: Json, names: tuple[str, ...]) -> list[Json]:
    return as_objects([counts.get(name) for name in names])


def _openai_usage(counts: Json) -> Usage:
    asked = _first([counts], "prompt_tokens", "input_tokens")
    said = _first([counts], "completion_tokens", "output_tokens")
    if asked is None and said is None:
        return Usage()
    holders = [*_details(counts, _INPUT_DETAILS), counts]
    read, written = _first(holders, *_CACHE_READ) or 0, _first(holders, *_CACHE_WRITE) or 0
    reasoning = _first([*_details(counts, _OUTPUT_DETAILS), counts], "reasoning_tokens") or 0
    if asked is None or said is None:
        return Usage(asked, said, read, written, reasoning)
    total = _count(counts, "total_tokens")
    gap = max(0, (total or 0) - asked - said)
    if read + written > asked or gap == read + written != reasoning:
        # A proxy for Anthropic may count the cache beside the prompt, as Anthropic does.
        asked, gap = asked + read + written, max(0, gap - read - written)
    if "citation_tokens" in counts or "num_search_queries" in counts:
        # Perplexity bills these as output, and leaves them out of every total.
        said += reasoning + (_count(counts, "citation_tokens") or 0)
    elif reasoning > said and not gap and (total is None or "reasoning_tokens" in counts):
        said += reasoning
    else:
        # Gemini and xAI bill thinking that shows in the total but not in the completion count.
        said, reasoning = said + gap, max(reasoning, gap)
    return Usage(asked, said, read, written, reasoning)


def _anthropic_usage(counts: Json) -> Usage:
    uncached, output_tokens = _count(counts, "input_tokens"), _count(counts, "output_tokens")
    if not uncached and not output_tokens and "prompt_tokens" in counts:
        return _openai_usage(counts)
    if uncached is None and output_tokens is None:
        return Usage()
    read, written = _count(counts, "cache_read_input_tokens") or 0, _first([counts], *_CACHE_WRITE) or 0
    written = written or sum(
        as_count(count) or 0 for count in as_object(counts.get("cache_creation")).values()
    )
    reasoning = _count(counts, "output_tokens_details", "thinking_tokens") or 0
    return Usage(
        None if uncached is None else uncached + read + written, output_tokens, read, written, reasoning
    )


def as_usd(value: Any) -> Decimal | None:
    try:
        usd = Decimal(str(value))
        return usd if 0 <= usd <= _MAX_COST_USD else None
    except InvalidOperation:
        return None


def _stated_cost(counts: Json) -> Decimal | None:
    if isinstance(ticks := counts.get("cost_in_usd_ticks"), int):  # xAI
        return as_usd(Decimal(ticks) / _TICKS_PER_USD)
    # OpenRouter gives a number, Perplexity an object, and DeepInfra has a name of its own.
    given = counts.get("cost", counts.get("estimated_cost"))
    cost = as_usd(given.get("total_cost") if isinstance(given, dict) else given)
    if cost is None or not counts.get("is_byok"):
        return cost
    # OpenRouter then charges only a fee, and the upstream host bills the rest.
    upstream = as_usd(as_object(counts.get("cost_details")).get("upstream_inference_cost"))
    return None if upstream is None else cost + upstream


def _model(holder: Json) -> str | None:
    return label(as_text(holder.get("model"))) or None


def _measurement(body: Json, counts: Json, usage: Usage, *further: Json, **units: int | None) -> Measurement:
    output_details = _details(counts, _OUTPUT_DETAILS)
    units |= {
        "web_searches": next(
            filter(None, (_count(counts, *path) for path in _SEARCHES)), units.get("web_searches")
        ),
        "cache_write_1h_tokens": sum(
            _count(each, "cache_creation", "ephemeral_1h_input_tokens") or 0 for each in (counts, *further)
        ),
        "input_audio_tokens": _first(_details(counts, _INPUT_DETAILS), "audio_tokens"),
        "output_audio_tokens": _first(output_details, "audio_tokens"),
        "output_image_tokens": _first(output_details, "image_tokens"),
        "output_citation_tokens": _count(counts, "citation_tokens"),
    }
    context = {"service_tier": as_text(body.get("service_tier")), "speed": as_text(counts.get("speed"))}
    return Measurement(
        usage,
        _model(body),
        {name: count for name, count in units.items() if count},
        {name: label(value) for name, value in context.items() if value},
        _stated_cost(counts),
    )
