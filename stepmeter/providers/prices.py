"""Estimates what a provider charges for a call. An estimate never decides whether a call succeeds."""

import logging
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache

from genai_prices.data_snapshot import find_provider_by_id, get_snapshot
from genai_prices.types import CalcPrice, ModelInfo, TieredPrices

from stepmeter.providers.rates import priced
from stepmeter.providers.target import Measurement
from stepmeter.settings import Settings
from stepmeter.settings.providers import Model

_logger = logging.getLogger(__name__)

_MILLION = 1_000_000
_UNPRICED = Model()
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
    """In US dollars, or None when the usage or the price is unknown."""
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


def _estimate(
    settings: Settings, provider: str, model: str, measurement: Measurement, at: datetime
) -> Decimal | None:
    asked, said = measurement.usage.input_tokens, measurement.usage.output_tokens
    # No call takes zero tokens: a host that says so does not count them.
    if asked is None or said is None or min(asked, said) < 0 or asked + said == 0:
        return None
    own = settings.models.get(f"{provider}:{model}", _UNPRICED)
    input_usd = _at_rate(asked, own.input_usd_per_million)
    output_usd = _at_rate(said, own.output_usd_per_million)
    has_own_price = own.input_usd_per_million is not None or own.output_usd_per_million is not None
    if has_own_price and input_usd is not None and output_usd is not None:
        return input_usd + output_usd
    config = settings.providers.get(provider)
    listed = _from_list((config and config.price_list) or provider, model, measurement, at)
    if listed is None or not has_own_price:
        return listed["total_price"] if listed else None
    return (listed["input_price"] if input_usd is None else input_usd) + (
        listed["output_price"] if output_usd is None else output_usd
    )


def _at_rate(tokens: int, usd_per_million: Decimal | None) -> Decimal | None:
    if usd_per_million is None:
        return None if tokens else Decimal(0)
    return tokens * usd_per_million / _MILLION


def _from_list(price_list: str, model: str, measurement: Measurement, at: datetime) -> CalcPrice | None:
    for name in dict.fromkeys((measurement.response_model or model, model)):
        if found := _find(price_list, name, get_snapshot().timestamp):
            entry, is_own = found
            # Service tiers do not apply to an entry borrowed from another provider's list.
            prices = entry.get_prices(at, measurement.price_context if is_own else None)
            # An entry without token prices adds up to zero, which is not the same as free.
            if prices.input_mtok is not None:
                return priced(prices, _units(measurement))
    return None


@lru_cache(maxsize=1024)
def _find(price_list: str, model: str, list_loaded_at: datetime) -> tuple[ModelInfo, bool] | None:
    """Cached, because genai-prices searches the whole list for an unknown model every time."""
    try:
        provider, entry = get_snapshot().find_provider_model(model, None, price_list, None)
    except LookupError:
        return None
    return entry, any(entry is own for own in provider.models)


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
    return measurement.price_units | counts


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
