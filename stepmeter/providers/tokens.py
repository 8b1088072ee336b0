"""Turns each API's usage object into the same counts, wherever a host has put them.

A place is written as a dotted path, and several places as one string.
"""

import re
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from functools import cache
from typing import Any

from stepmeter.core.requests import Usage
from stepmeter.core.text import label
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, update
from stepmeter.providers.target import Measurement

_INPUT = "prompt_tokens input_tokens promptTokens inputTokens promptTokenCount"
_OUTPUT = "completion_tokens output_tokens completionTokens outputTokens candidatesTokenCount"
_TOTAL = "total_tokens totalTokens totalTokenCount"
_INPUT_DETAILS = "prompt_tokens_details input_tokens_details prompt_token_details"
_OUTPUT_DETAILS = "completion_tokens_details output_tokens_details"
# These are looked for in the details, and beside them.
_CACHE_READ = (
    "cached_tokens cache_read_input_tokens cache_read_tokens prompt_cache_hit_tokens num_cached_tokens "
    "cached_prompt_text_tokens cached_input_tokens cacheReadInputTokens cachedContentTokenCount"
)
_CACHE_WRITE = (
    "cache_write_tokens cache_creation_input_tokens cache_creation_tokens cache_write_input_tokens "
    "cacheWriteInputTokens"
)
_LONG_CACHE_WRITE = (
    "cache_creation.ephemeral_1h_input_tokens cache_creation_token_details.ephemeral_1h_input_tokens "
    "cache_write_tokens_details.ttl_12h_tokens"
)
_REASONING = "reasoning_tokens thinking_tokens thoughtsTokenCount"
_SEARCHES = (
    "server_tool_use.web_search_requests num_search_queries tool_calls_details.search_web.invocation "
    "server_side_tool_usage_details.web_search_calls prompt_tokens_details.web_search_requests"
)
_COST = "cost cost.total_cost cost.usd cost_usd total_cost estimated_cost pydantic_ai_gateway.cost_estimate"
_COST_BESIDE_USAGE = "cost provider_metadata.gateway.cost providerMetadata.gateway.cost"
_TICKS_PER_USD = 10**10
_MAX_COST_USD = 10_000
_MAX_COST_PLACES = 40
# Anthropic leaves these iterations out of its totals.
_UNCOUNTED_ITERATIONS = ("compaction", "advisor_message")
# For these reasons Anthropic bills a model that declines, even before it has written anything.
_BILLED_REFUSALS = ("bio", "frontier_llm", "reasoning_extraction")
_USAGE_UNITS = ("input", "output", "cache_read", "cache_write", "output_reasoning")
_PRICE_UNITS = re.compile("_(audio|image|video)(_read)?_tokens|cache_write_1h_tokens")


def usage_of(body: Json) -> Json:
    """The usage object of a reply or event, with what some hosts put beside it."""
    counts: Json = {}
    for usage in _values([*as_objects(body.get("choices")), body], "usageMetadata x_groq.usage usage"):
        update(counts, as_object(usage))
    for name, places in (("cached_tokens", "timings.cache_n"), ("cost", _COST_BESIDE_USAGE)):
        for value in filter(None, _values([body], places)):
            counts.setdefault(name, value)
    return counts


def extracted(price_list: str, counts: Json) -> Measurement:
    """Reads a usage object with the extractor that genai-prices has for a provider's own API."""
    from genai_prices.data_snapshot import get_snapshot

    provider = next(each for each in get_snapshot().providers if each.id == price_list)
    # An odd field must not cost us the others, and the library stops at the first.
    sound = {name: each if isinstance(each, list) else as_count(each) for name, each in counts.items()}
    given = {name: each for name, each in sound.items() if each is not None}
    try:
        _, usage = provider.extract_usage({"usage": given, "usageMetadata": given})
    except (AttributeError, LookupError, TypeError, ValueError):
        return Measurement()
    found = {name: as_count(count) or 0 for name, count in vars(usage).items()}
    if "input_tokens" not in found:
        return Measurement()
    return Measurement(
        Usage(*(found.get(f"{unit}_tokens", 0) for unit in _USAGE_UNITS)),  # A count of zero is left out.
        price_units={name: count for name, count in found.items() if count and _PRICE_UNITS.search(name)},
    )


def measure_chat(body: Json) -> Measurement:
    counts = usage_of(body)
    return _measurement(body, [counts], _openai_usage(counts))


def measure_response(body: Json) -> Measurement:
    counts, output = usage_of(body), as_objects(body.get("output"))
    kinds = [item.get("type") for item in output]
    searches = _count([body], "tool_usage.web_search.num_requests")
    whole = _measurement(
        body,
        [counts],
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
        "input_image_tokens": _count([image], "input_tokens_details.image_tokens") or 0,
        "cache_image_read_tokens": _count([image], "cached_tokens_details.cached_image_tokens") or 0,
        "output_image_tokens": (usage.output_tokens or 0)
        - (_count([image], "output_tokens_details.text_tokens") or 0),
    }
    model = next(filter(None, map(_model, tools)), None)
    return replace(whole, parts=(whole, Measurement(usage, model, units, is_image_tool=True)))


def measure_message(body: Json) -> Measurement:
    def measure(holder: Json, *iterations: Json) -> Measurement:
        usage = sum(map(_anthropic_usage, iterations), Usage())
        part = _measurement(holder, list(iterations), usage)
        return replace(part, price_context=part.price_context | ({"inference_geo": geo} if geo else {}))

    counts = usage_of(body)
    geo, iterations = label(as_text(counts.get("inference_geo"))), as_objects(counts.get("iterations"))
    extra = [each for each in iterations if each.get("type") in _UNCOUNTED_ITERATIONS]
    handovers = [each for each in as_objects(body.get("content")) if each.get("type") == "fallback"]
    successors = [as_object(each.get("to")) for each in handovers]
    successors += [each for each in iterations if each.get("type") == "fallback_message"]
    if successors and (model := _model(successors[-1])):
        # A stream began under the name of the model that was asked.
        body = {**body, "model": model}
        extra += _billed_declines(iterations, handovers, model)
    whole = measure(body, counts, *extra)
    # An advisor, or a model that has declined, has prices of its own.
    if others := [measure(each, each) for each in extra if _model(each)]:
        own = measure(body, counts, *(each for each in extra if not _model(each)))
        return replace(whole, parts=(own, *others))
    return whole


def _billed_declines(iterations: list[Json], handovers: list[Json], answered_by: str) -> list[Json]:
    """After a server-side fallback the totals are those of the last model, but the others are billed too."""
    by_model: dict[str, list[Json]] = {}
    for each in iterations:
        if each.get("type") == "message" and (model := _model(each)) and model != answered_by:
            by_model.setdefault(model, []).append(each)
    reasons = (as_object(each.get("trigger")).get("category") for each in handovers)
    billed: list[Json] = []
    for turns in by_model.values():
        if next(reasons, None) in _BILLED_REFUSALS or _count(turns, "output_tokens"):
            billed += turns
    return billed


def running_totals(earlier: Json, later: Json) -> Json:
    """Brings the counts of a Messages stream up to date, in place. Proxies send zeros for the unknown."""
    iterations = as_objects(later.get("iterations"))
    if iterations and iterations[0].get("type") in _UNCOUNTED_ITERATIONS:
        # The stream began with the counts of that iteration, which is now listed apart from the totals.
        first = next((each for each in iterations if each.get("type") not in _UNCOUNTED_ITERATIONS), {})
        earlier = {name: value for name, value in earlier.items() if isinstance(value, str)}
        update(earlier, first)
    if last := [each for each in iterations if each.get("type") == "fallback_message"]:
        # Likewise with the counts of a model that went on to decline.
        earlier = {name: value for name, value in earlier.items() if isinstance(value, str)}
        update(earlier, last[-1])
    is_all_cached = later.get("input_tokens") == 0 and later.get("cache_read_input_tokens")
    update(earlier, later)
    if is_all_cached:
        earlier["input_tokens"] = 0
    return earlier


def measure_embeddings(body: Json) -> Measurement:
    counts = usage_of(body)
    tokens = _count([counts], f"{_INPUT} {_TOTAL}")
    return _measurement(body, [counts], Usage() if tokens is None else Usage(tokens, 0, 0, 0, 0))


@cache
def _paths(places: str) -> list[list[str]]:
    return [place.split(".") for place in places.split()]


def _values(holders: list[Json], places: str) -> list[Any]:
    found = []
    for holder in holders:
        for path in _paths(places):
            if holder.get(path[0]) is not None:
                value: Any = holder
                for name in path:
                    value = as_object(value).get(name)
                found.append(value)
    return found


def _count(holders: list[Json], places: str) -> int | None:
    """The first count above zero: proxies leave a 0 in one place and the real count in another."""
    known = [count for count in map(as_count, _values(holders, places)) if count is not None]
    return next(filter(None, known), 0 if known else None)


def _details(counts: Json, places: str) -> list[Json]:
    return as_objects(_values([counts], places))


def _shares(counts: Json) -> tuple[int, int, int]:
    """The tokens read from the cache, written to it, and spent on reasoning."""
    inputs, outputs = ([*_details(counts, places), counts] for places in (_INPUT_DETAILS, _OUTPUT_DETAILS))
    by_lifetime = (as_count(count) or 0 for count in as_object(counts.get("cache_creation")).values())
    written = _count(inputs, _CACHE_WRITE) or sum(by_lifetime)
    return _count(inputs, _CACHE_READ) or 0, written, _count(outputs, _REASONING) or 0


def _openai_usage(counts: Json) -> Usage:
    asked, said, total = (_count([counts], places) for places in (_INPUT, _OUTPUT, _TOTAL))
    if asked is None and said is None:
        return Usage()
    read, written, reasoning = _shares(counts)
    if said is None and total:
        said = 0  # Gemini leaves out a count of zero.
    if asked is None or said is None:
        return Usage(asked, said, read, written, reasoning)
    gap = max(0, (total or 0) - asked - said)
    if read + written > asked or gap == read + written != reasoning:
        # A proxy for Anthropic may count the cache beside the prompt, as Anthropic does.
        asked, gap = asked + read + written, max(0, gap - read - written)
    if "citation_tokens" in counts or "num_search_queries" in counts:
        # Perplexity bills these as output, and leaves them out of every total.
        said += reasoning + (_count([counts], "citation_tokens") or 0)
    elif reasoning > said and not gap and (total is None or "reasoning_tokens" in counts):
        said += reasoning
    else:
        # Gemini and xAI bill thinking that shows in the total but not in the completion count.
        said, reasoning = said + gap, max(reasoning, gap)
    return Usage(asked, said, read, written, reasoning)


def _anthropic_usage(counts: Json) -> Usage:
    uncached, said = _count([counts], "input_tokens"), _count([counts], "output_tokens")
    if _count([counts], "prompt_tokens") and not (uncached and counts.get("cache_read_input_tokens")):
        # A compatible host counts as OpenAI does.
        return _openai_usage(counts | ({"completion_tokens": said} if said else {}))
    if uncached is None and said is None:
        return Usage()
    read, written, reasoning = _shares(counts)
    is_included = not counts.get("cache_read_input_tokens") and read <= (uncached or 0)
    asked = None if uncached is None else uncached + written + (0 if is_included else read)
    return Usage(asked, said, read, written, reasoning)


def as_usd(value: Any) -> Decimal | None:
    try:
        usd = Decimal(str(value))
        if not 0 <= usd <= _MAX_COST_USD:
            return None
        # Written out, "1e-9999999" would have more decimal places than PostgreSQL can store.
        return usd if int(usd.as_tuple().exponent) >= -_MAX_COST_PLACES else round(usd, 20)
    except InvalidOperation:
        return None


def _stated_cost(counts: Json) -> Decimal | None:
    if isinstance(ticks := counts.get("cost_in_usd_ticks"), int):  # xAI
        return as_usd(Decimal(ticks) / _TICKS_PER_USD)
    if any(str(name).upper() != "USD" for name in _values([counts], "currency cost.currency") if name):
        return None
    cost = next((usd for usd in map(as_usd, _values([counts], _COST)) if usd is not None), None)
    if cost is None or not counts.get("is_byok"):
        return cost
    # OpenRouter then charges only a fee, and the upstream host bills the rest.
    upstream = as_usd(as_object(counts.get("cost_details")).get("upstream_inference_cost"))
    return None if upstream is None else cost + upstream


def _model(holder: Json) -> str | None:
    return label(as_text(holder.get("model"))) or None


def _measurement(body: Json, iterations: list[Json], usage: Usage, **units: int | None) -> Measurement:
    counts = iterations[0]
    inputs, outputs = _details(counts, _INPUT_DETAILS), _details(counts, _OUTPUT_DETAILS)
    long_writes = (_count([each, *_details(each, _INPUT_DETAILS)], _LONG_CACHE_WRITE) for each in iterations)
    units |= {
        "web_searches": _count([counts], _SEARCHES) or units.get("web_searches"),
        "cache_write_1h_tokens": sum(filter(None, long_writes)),
        "input_audio_tokens": _count(inputs, "audio_tokens"),
        "output_audio_tokens": _count(outputs, "audio_tokens"),
        "output_image_tokens": _count(outputs, "image_tokens"),
        "output_citation_tokens": _count([counts], "citation_tokens"),
    }
    tier = body.get("service_tier") or counts.get("service_tier")
    context = {"service_tier": as_text(tier), "speed": as_text(counts.get("speed"))}
    return Measurement(
        usage,
        _model(body),
        {name: count for name, count in units.items() if count},
        {name: label(value) for name, value in context.items() if value},
        _stated_cost(counts),
    )
