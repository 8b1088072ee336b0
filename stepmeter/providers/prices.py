"""Estimates what a provider charges for a call. An estimate never decides whether a call succeeds."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal

from genai_prices.data_snapshot import find_provider_by_id, get_snapshot
from genai_prices.types import ModelInfo, ModelPrice, TieredPrices, Usage

from stepmeter.providers.prompts import given
from stepmeter.providers.target import Measurement
from stepmeter.settings import Settings
from stepmeter.settings.providers import Model

_logger = logging.getLogger(__name__)

Rates = dict[str, Decimal | TieredPrices]

# The listed rates that each of the operator's replaces. Own prices are by the token alone.
_COVERS = {
    "input_mtok": "^(input|cache)|(?<!_mtok)$",
    "output_mtok": "^output|(?<!_mtok)$",
    # The library cannot mix a plain cache rate with rates for other kinds of input.
    "cache_read_mtok": "read|^(input|cache)_(audio|image|video)",
    "cache_write_mtok": "write|^(input|cache)_(audio|image|video)",
}
_PATH = re.compile("^(publishers/[^/]+/models|models|google|arn:aws[^/]+)/")
_OPEN_MODEL = re.compile(r"^openai\.gpt-oss-\d+b$")
_LATEST_IMAGE_MODEL = "chatgpt-image-latest"
_CLOUD_LISTS = {"gemini": "google", "converse": "aws"}
_US_ONLY_FACTOR = Decimal("1.1")
"""What Anthropic asks for each token with `inference_geo: "us"`. The list does not have it."""
# The listed rates of models that are priced by the character or the second, and how many each is for.
_UNIT_RATES = {"input_mchars": 10**6, "input_audio_hours": 3600, "audio_hours": 3600}
# The price list has no model types, so they are told from names. The first match wins.
_TYPES = (
    ("rerank", re.compile("rerank")),
    ("embedding", re.compile(r"embed|^voyage|(^|/)(bge|gte|e5)-")),
    ("moderation", re.compile("moderation")),
    ("speech2text", re.compile("whisper|transcribe")),
    ("tts", re.compile(r"\btts\b")),
    ("image", re.compile(r"gpt-image|dall-e|imagen|\bflux\b")),
)


@dataclass(frozen=True)
class ListedModel:
    id: str
    type: str
    """llm, embedding, rerank, moderation, speech2text, tts, image or other."""
    input_usd_per_million: Decimal | None
    output_usd_per_million: Decimal | None
    context_window: int | None


def estimate_cost(
    settings: Settings, provider: str, model: str, measurement: Measurement, at: datetime
) -> Decimal | None:
    """In US dollars: by the operator's prices, as the host states it, or by the list. None if unknown."""
    try:
        cost = _estimate(settings, provider, model, measurement, at)
    except Exception:
        _logger.debug("Could not price a call to %s:%s", provider, model, exc_info=True)
        return None
    return cost if cost is not None and cost.is_finite() and cost >= 0 else None


def listed_models(price_list: str) -> list[ListedModel]:
    """The models that genai-prices lists for a provider, at today's base prices. Empty for an unknown one."""
    provider = find_provider_by_id(get_snapshot().providers, price_list)
    now = datetime.now(UTC)
    return [_listed_model(model, now) for model in provider.models] if provider else []


def price_list_of(settings: Settings, provider: str) -> str:
    """The provider's id in genai-prices. A cloud's is known whatever the operator has called the provider."""
    if (config := settings.providers.get(provider)) is None:
        return provider
    if named := config.price_list or _CLOUD_LISTS.get(config.api):
        return named
    is_listed = find_provider_by_id(get_snapshot().providers, provider) is not None
    return "azure" if not is_listed and config.is_on(provider, "azure") else provider


def _estimate(
    settings: Settings, provider: str, model: str, measurement: Measurement, at: datetime
) -> Decimal | None:
    own = _own_rates(settings.model(f"{provider}:{model}"))
    if measurement.stated_cost is not None and own.keys().isdisjoint(("input_mtok", "output_mtok")):
        return measurement.stated_cost
    price_list, total = price_list_of(settings, provider), Decimal(0)
    for part in measurement.parts or [measurement]:
        if part.is_image_tool:
            # The reply may name no model for the tool, or one that is newer than the list.
            cost = _priced({}, "openai", _LATEST_IMAGE_MODEL, part, at)
        else:
            theirs = (
                _own_rates(settings.model(f"{provider}:{part.response_model}")) if measurement.parts else {}
            )
            cost = _priced(theirs or own, price_list, model, part, at)
        if cost is None:
            cost = _priced_without_tokens(price_list, model, part, at)
        if cost is None:
            return measurement.stated_cost
        total += cost
    return total


def _own_rates(model: Model) -> Rates:
    units = ("input", "output", "cache_read", "cache_write")
    return given(**{f"{unit}_mtok": getattr(model, f"{unit}_usd_per_million") for unit in units})


def _priced(
    own: Rates, price_list: str, model: str, measurement: Measurement, at: datetime
) -> Decimal | None:
    asked, said = measurement.usage.input_tokens, measurement.usage.output_tokens
    # No call takes zero tokens: a host that says so does not count them.
    if asked is None or said is None or min(asked, said) < 0 or asked + said == 0:
        return None
    rates, counts = dict(own), _units(measurement)
    if (asked and "input_mtok" not in own) or (said and "output_mtok" not in own):
        # An entry without token prices adds up to zero, which is not the same as free.
        listed = (
            each for each in _listed_prices(price_list, model, measurement, at) if each.input_mtok is not None
        )
        if (prices := next(listed, None)) is None:
            return None
        is_us_only = measurement.price_context.get("inference_geo") == "us"
        for name, rate in vars(prices).items():
            if rate is not None and not any(re.search(_COVERS[each], name) for each in own):
                is_dearer = is_us_only and name.endswith("_mtok")
                rates[name] = _US_ONLY_FACTOR * _for_prompt(rate, asked) if is_dearer else rate
    if counts["cache_write_1h_tokens"] and "cache_write_mtok" in rates.keys() - own.keys():
        # A long write costs twice the input rate. The list has that for Anthropic, but not for OpenAI.
        rates.setdefault("cache_write_1h_mtok", 2 * _for_prompt(rates["input_mtok"], asked))
    return ModelPrice(**rates).calc_price(Usage(**counts))["total_price"]


def _priced_without_tokens(
    price_list: str, model: str, measurement: Measurement, at: datetime
) -> Decimal | None:
    """For speech by the character, and transcription by the second."""
    for prices in _listed_prices(price_list, model, measurement, at):
        for name, per in _UNIT_RATES.items():
            if measurement.quantity and isinstance(rate := vars(prices).get(name), Decimal):
                return rate * measurement.quantity / per
    return None


def _for_prompt(rate: Decimal | TieredPrices, input_tokens: int) -> Decimal:
    """A long prompt moves the whole call to a higher tier."""
    if not isinstance(rate, TieredPrices):
        return rate
    return next((tier.price for tier in reversed(rate.tiers) if input_tokens > tier.start), rate.base)


def _listed_prices(
    price_list: str, model: str, measurement: Measurement, at: datetime
) -> Iterator[ModelPrice]:
    """Of the model that answered, and then of the one that was asked for."""
    context = {name: value for name, value in measurement.price_context.items() if name != "inference_geo"}
    names = dict.fromkeys((measurement.response_model or model, model))
    # Gemini and Vertex put a path before the list's name, and Bedrock leaves out the version.
    for name in (
        form for each in names for form in (each, _PATH.sub("", each), _OPEN_MODEL.sub(r"\g<0>-1:0", each))
    ):
        try:
            provider, entry = get_snapshot().find_provider_model(name, None, price_list, None)
        except LookupError:
            continue
        # Service tiers do not apply to an entry borrowed from another provider's list.
        is_own = any(entry is own for own in provider.models)
        yield entry.get_prices(at, context if is_own else None)


def _units(measurement: Measurement) -> dict[str, int]:
    """No part may exceed its whole."""
    usage = measurement.usage
    asked, said = usage.input_tokens or 0, usage.output_tokens or 0
    read = min(usage.cache_read_tokens or 0, asked)
    written = min(usage.cache_write_tokens or 0, asked - read)
    counts = {
        "input_tokens": asked,
        "output_tokens": said,
        "cache_read_tokens": read,
        "cache_write_tokens": written,
        "cache_write_1h_tokens": min(measurement.price_units.get("cache_write_1h_tokens", 0), written),
        "output_reasoning_tokens": min(usage.reasoning_tokens or 0, said),
    }
    units, uncached = dict(measurement.price_units), asked - read - written
    # Most hosts do not say how much of the cached input was audio. Then none of it counts as audio.
    for kind in ("audio", "image", "video"):
        total, cached = units.pop(f"input_{kind}_tokens", 0), units.pop(f"cache_{kind}_read_tokens", 0)
        cached = min(cached, total, read)
        fresh = min(total - cached, uncached)
        read, uncached = read - cached, uncached - fresh
        if cached + fresh:
            counts |= {f"input_{kind}_tokens": cached + fresh, f"cache_{kind}_read_tokens": cached}
    return units | counts


def _listed_model(model: ModelInfo, now: datetime) -> ListedModel:
    prices = model.get_prices(now)
    input_usd, output_usd = (
        price.base if isinstance(price, TieredPrices) else price
        for price in (prices.input_mtok, prices.output_mtok)
    )
    in_other_units = input_usd is None and any(price is not None for price in vars(prices).values())
    named = (kind for kind, pattern in _TYPES if pattern.search(model.id.lower()))
    kind = next(named, "other" if in_other_units else "llm")
    return ListedModel(model.id, kind, input_usd, output_usd, model.context_window)
