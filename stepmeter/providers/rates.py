"""Multiplies counts by a model's listed rates.

genai-prices validates a model's rates anew for every call, which costs a tenth of the call's CPU. So the
usual units are added up here, and a model with any other unit is left to the library.
"""

import re
from decimal import Decimal

from genai_prices.types import ModelPrice, TieredPrices, Usage

Rates = dict[str, Decimal | TieredPrices]

# Each rate's unit, the number of units that it is quoted for, and the unit whose count includes this one.
_RATES: dict[str, tuple[str, int, str | None]] = {
    "cache_write_1h_mtok": ("cache_write_1h_tokens", 10**6, "cache_write_tokens"),
    "cache_write_mtok": ("cache_write_tokens", 10**6, "input_tokens"),
    "cache_read_mtok": ("cache_read_tokens", 10**6, "input_tokens"),
    "input_mtok": ("input_tokens", 10**6, None),
    "output_mtok": ("output_tokens", 10**6, None),
    "web_searches_kcount": ("web_searches", 1000, None),
    "storage_searches_kcount": ("storage_searches", 1000, None),
}
# The listed rates that each of the operator's replaces. Own prices are by the token alone.
_COVERS = {
    "input_mtok": "^(input|cache)|(?<!_mtok)$",
    "output_mtok": "^output|(?<!_mtok)$",
    # The library cannot mix a plain cache rate with rates for other kinds of input.
    "cache_read_mtok": "read|^(input|cache)_(audio|image|video)",
    "cache_write_mtok": "write|^(input|cache)_(audio|image|video)",
}
_WHOLES = {unit: whole for unit, _, whole in _RATES.values()}


def overlaid(own: Rates, prices: ModelPrice) -> Rates:
    """The operator's rates, and the listed ones that they do not cover."""
    covered = [_COVERS[name] for name in own]
    listed = {name: rate for name, rate in vars(prices).items() if rate is not None}
    return {name: listed[name] for name in listed if not any(re.search(each, name) for each in covered)} | own


def priced(rates: Rates, counts: dict[str, int]) -> Decimal:
    """A unit without a rate of its own is priced as part of the unit that includes it."""
    if not rates.keys() <= _RATES.keys():
        return ModelPrice(**rates).calc_price(Usage(**counts))["total_price"]
    left, usd = dict(counts), Decimal(0)
    for name, (unit, per, whole) in _RATES.items():
        if name not in rates or not (count := left.get(unit)):
            continue
        while whole:
            left[whole] -= count
            whole = _WHOLES[whole]
        usd += for_prompt(rates[name], counts["input_tokens"]) * count / per
    return usd


def for_prompt(rate: Decimal | TieredPrices, input_tokens: int) -> Decimal:
    """A long prompt moves the whole call to a higher tier."""
    if not isinstance(rate, TieredPrices):
        return rate
    return next((tier.price for tier in reversed(rate.tiers) if input_tokens > tier.start), rate.base)
