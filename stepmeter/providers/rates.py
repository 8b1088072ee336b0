"""Multiplies counts by a model's listed rates.

genai-prices validates a model's rates anew for every call, which costs a tenth of the call's CPU. So the
usual units are added up here, and a model with any other unit is left to the library.
"""

from decimal import Decimal

from genai_prices.types import CalcPrice, ModelPrice, TieredPrices, Usage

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
_WHOLES = {unit: whole for unit, _, whole in _RATES.values()}


def priced(prices: ModelPrice, counts: dict[str, int]) -> CalcPrice:
    """A unit without a rate of its own is priced as part of the unit that includes it."""
    rates = {name: rate for name, rate in vars(prices).items() if rate is not None}
    if not rates.keys() <= _RATES.keys():
        return prices.calc_price(Usage(**counts))
    left = dict(counts)
    input_usd = output_usd = total_usd = Decimal(0)
    for name, (unit, per, whole) in _RATES.items():
        if name not in rates or not (count := left.get(unit)):
            continue
        while whole:
            left[whole] -= count
            whole = _WHOLES[whole]
        usd = _for_prompt(rates[name], counts["input_tokens"]) * count / per
        total_usd += usd
        if unit == "output_tokens":
            output_usd += usd
        elif unit.endswith("_tokens"):
            input_usd += usd
    return {"input_price": input_usd, "output_price": output_usd, "total_price": total_usd}


def long_write_surcharge(prices: ModelPrice, counts: dict[str, int]) -> Decimal:
    """A long cache write costs twice the input rate. The list has that for Anthropic's, not for OpenAI's."""
    if prices.input_mtok is None or prices.cache_write_mtok is None or prices.cache_write_1h_mtok is not None:
        return Decimal(0)
    plain, short = (
        _for_prompt(rate, counts["input_tokens"]) for rate in (prices.input_mtok, prices.cache_write_mtok)
    )
    return (2 * plain - short) * counts["cache_write_1h_tokens"] / 10**6


def _for_prompt(rate: Decimal | TieredPrices, input_tokens: int) -> Decimal:
    """A long prompt moves the whole call to a higher tier."""
    if not isinstance(rate, TieredPrices):
        return rate
    return next((tier.price for tier in reversed(rate.tiers) if input_tokens > tier.start), rate.base)
