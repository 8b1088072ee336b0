"""The settings of what is sold: plans, packs and Stripe."""

from typing import Annotated, Literal

from pydantic import (
    BeforeValidator,
    Field,
)

from stepmeter.settings.fields import Credits, HttpUrl, Limit, Positive, Section, folded, not_bool

DEFAULT_PLANS = {
    "trial": {"credits": 50},
    "free": {"credits": 100},
    "starter": {"credits": 1_000},
    "growth": {"credits": 5_000},
    "business": {"credits": 20_000},
    "enterprise": {"credits": 100_000},
}


class Plan(Section):
    credits: Limit
    stripe_prices: list[str] = []
    enforcement: Annotated[Literal["soft", "strict"] | None, BeforeValidator(folded)] = None
    user_budget: Credits | None = None
    workflow_budget: Credits | None = None


class Pack(Section):
    credits: Positive
    expires_after_days: Annotated[int, Field(ge=1, le=36_500), BeforeValidator(not_bool)] | None = None


class Stripe(Section):
    live_mode: bool | None = None
    """Which mode's events are ours. Defaults to the mode of `STRIPE_API_KEY`."""
    base_url: HttpUrl = "https://api.stripe.com"
    reconcile_interval_seconds: Annotated[float, Field(ge=0, le=10**8), BeforeValidator(not_bool)] = 6 * 3600
