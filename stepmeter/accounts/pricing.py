"""How many credits a call on the platform's key costs."""

import math
from decimal import Decimal
from fractions import Fraction

from stepmeter.core.checks import MAX_CREDITS
from stepmeter.settings import Settings


def fixed_credits(settings: Settings, model_id: str, model_type: str) -> int | None:
    """The model's price, else its type's, else the default. None if the price follows the cost."""
    if (credits := settings.model(model_id).credits) is not None:
        return credits
    if model_type in settings.pricing.model_types:
        return settings.pricing.model_types[model_type]
    return settings.pricing.credits if settings.pricing.usd_per_credit is None else None


def credits_for_cost(settings: Settings, cost: Decimal) -> int:
    """The price of a call for which no rule fixes one."""
    if settings.pricing.usd_per_credit is None:
        return settings.pricing.unpriced_credits
    return min(max(1, math.ceil(cost / settings.pricing.usd_per_credit)), MAX_CREDITS)


def credits_for_quantity(credits: int, quantity: Decimal, per: int) -> int:
    """At 3 credits per 1,000 units, 1,100 units cost 4."""
    return min(math.ceil(credits * Fraction(quantity) / per), MAX_CREDITS)
