"""The settings of what is sold: plans, packs and Stripe."""

import re
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from stepmeter.settings.fields import Credits, HttpUrl, Limit, Positive, Section, folded, not_bool

DEFAULT_PLANS = {
    "trial": {"credits": 50},
    "free": {"credits": 100},
    "starter": {"credits": 1_000},
    "growth": {"credits": 5_000},
    "business": {"credits": 20_000},
    "enterprise": {"credits": 100_000},
}


def _currency(code: str) -> str:
    if not re.fullmatch("[a-z]{3}", code):
        raise ValueError('should be a currency code of three letters, such as "usd"')
    return code


class Overage(Section):
    price: Annotated[Decimal, Field(gt=0, le=10**6, decimal_places=12), BeforeValidator(not_bool)]
    """Of one credit, in whole units of the currency: 0.01 is a cent."""
    currency: Annotated[str, BeforeValidator(folded), AfterValidator(_currency)] = "usd"
    limit: Credits


class Plan(Section):
    credits: Limit
    stripe_prices: list[str] = []
    enforcement: Annotated[Literal["soft", "strict"] | None, BeforeValidator(folded)] = None
    user_budget: Credits | None = None
    workflow_budget: Credits | None = None
    per_seat: bool = False
    overage: Overage | None = None


class Pack(Section):
    credits: Positive
    expires_after_days: Annotated[int, Field(ge=1, le=36_500), BeforeValidator(not_bool)] | None = None
    stripe_price: Annotated[str, Field(min_length=1)] | None = None


class Stripe(Section):
    live_mode: bool | None = None
    """Which mode's events are ours. Defaults to the mode of `STRIPE_API_KEY`."""
    base_url: HttpUrl = "https://api.stripe.com"
    reconcile_interval_seconds: Annotated[float, Field(ge=0, le=10**8), BeforeValidator(not_bool)] = 6 * 3600
