"""The settings of what is sold: plans, packs and Stripe."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from stepmeter.core.model_names import may_overlap
from stepmeter.core.text import quoted
from stepmeter.settings.checkout_options import SessionOptions
from stepmeter.settings.fields import (
    Count,
    Credits,
    Days,
    HttpUrl,
    Interval,
    Limit,
    ModelPatterns,
    Positive,
    Section,
    Usd,
    Whole,
    folded,
    not_empty,
)
from stepmeter.settings.plan_rules import Cap, Refill, Rollover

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


_Currency = Annotated[str, BeforeValidator(folded), AfterValidator(_currency)]
_CreditPrice = Annotated[Usd, Field(gt=0, le=10**6, decimal_places=12)]


class Overage(Section):
    price: _CreditPrice
    """Of one credit, in whole units of the currency: 0.01 is a cent."""
    currency: _Currency = "usd"
    limit: Credits
    currency_options: dict[_Currency, _CreditPrice] = {}
    """The price of one credit for subscribers who are billed in other currencies."""

    @property
    def prices(self) -> dict[str, Decimal]:
        """The price of one credit in each currency that has one."""
        return {self.currency: self.price, **self.currency_options}

    @model_validator(mode="after")
    def _each_currency_has_one_price(self) -> Self:
        if self.currency in self.currency_options:
            raise ValueError(f"has two prices in {self.currency}. Remove it from currency_options")
        return self


class Plan(Section):
    credits: Limit
    stripe_prices: list[str] = []
    enforcement: Annotated[Literal["soft", "strict", "observe"] | None, BeforeValidator(folded)] = None
    user_budget: Credits | None = None
    workflow_budget: Credits | None = None
    per_seat: bool = False
    trial_days: Annotated[Whole, Field(ge=1, le=730)] | None = None
    """The trial that Checkout gives an organization with its first subscription."""
    overage: Overage | None = None
    rollover: Rollover | None = None
    refills: Annotated[list[Refill], Field(max_length=20), BeforeValidator(not_empty)] | None = None
    caps: Annotated[list[Cap], Field(max_length=20), BeforeValidator(not_empty)] | None = None
    concurrent_calls: Annotated[Count, Field(le=10**6)] | None = None
    allowed_models: ModelPatterns | None = None

    @property
    def takes_turns(self) -> bool:
        """Whether the plan's calls may have to wait in a line."""
        return bool(self.concurrent_calls) or any(cap.takes_turns for cap in self.caps or ())

    @property
    def counts_calls(self) -> bool:
        """Whether the guard counts the plan's calls, for which it takes the organization's lock."""
        return bool(self.concurrent_calls) or any(cap.calls for cap in self.caps or ())

    def model_patterns(self) -> Iterator[tuple[str, str]]:
        """Each pattern in the plan, after the key that has it."""
        yield from (("allowed_models", pattern) for pattern in self.allowed_models or ())
        for key, rules in self._listed_rules().items():
            for place, rule in enumerate(rules):
                yield from ((f"{key}.{place}.models", pattern) for pattern in rule.models or ())

    def _listed_rules(self) -> dict[str, Sequence[Refill | Cap]]:
        return {"refills": self.refills or (), "caps": self.caps or ()}

    @model_validator(mode="after")
    def _rules_can_apply(self) -> Self:
        for key, rules in self._listed_rules().items():
            names = [rule.name for rule in rules]
            if twice := next((name for name in names if names.count(name) > 1), None):
                raise ValueError(f"has two {key} that differ only in their amounts ({twice}). Keep one")
        for key, pattern in self.model_patterns():
            if not any(may_overlap(pattern, allowed) for allowed in self.allowed_models or ["*:*"]):
                raise ValueError(
                    f"has {quoted(pattern)} in {key}, which can never apply, as allowed_models leaves it out"
                )
        return self


class CreditUnit(Section):
    """The currency in which pages and messages show credits."""

    name: Annotated[str, BeforeValidator(folded), AfterValidator(_currency)]
    credits: Count
    """How many credits make one whole unit of the currency."""


class Pack(Section):
    credits: Positive
    expires_after_days: Days | None = None
    stripe_price: Annotated[str, Field(min_length=1)] | None = None


class CheckoutOptions(Section):
    """Further parameters of Stripe's Checkout sessions, by what the session sells."""

    plan: SessionOptions = {}
    pack: SessionOptions = {}
    save_card: SessionOptions = {}


class Stripe(Section):
    live_mode: bool | None = None
    """Which mode's events are ours. Defaults to the mode of `STRIPE_API_KEY`."""
    base_url: HttpUrl = "https://api.stripe.com"
    reconcile_interval_seconds: Interval = 6 * 3600
    automatic_tax: bool = False
    """Whether Stripe Tax works out the tax on plans, packs and top-ups."""
    tax_rates: Annotated[list[Annotated[str, Field(min_length=1)]], Field(max_length=5)] = []
    """The ids of fixed tax rates to apply to them, for an account without Stripe Tax."""
    tax_id_collection: bool = False
    allow_promotion_codes: bool = False
    invoice_packs: bool = False
    """Whether a pack that is bought through Checkout comes with an invoice."""
    checkout_options: CheckoutOptions = CheckoutOptions()

    @model_validator(mode="after")
    def _taxes_one_way(self) -> Self:
        if self.automatic_tax and self.tax_rates:
            raise ValueError("has both automatic_tax and tax_rates, which Stripe refuses together. Keep one")
        return self
