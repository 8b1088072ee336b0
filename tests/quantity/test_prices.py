"""A call costs ceil(credits * quantity / per), and a price without either stays a price for a call."""

from decimal import Decimal

import pytest

from stepmeter import InvalidRequest, Settings, Usage
from stepmeter.core import checks
from stepmeter.ledger import quotes
from stepmeter.ledger.step import Origin, OwnCall, Request
from stepmeter.providers.target import Measurement

MODELS = {
    "app:ocr": {"credits": 2},
    "app:speech": {"credits": 3, "per": 1000},
    "app:video-*": {"credits": 10, "per": 60},
    "app:video-poster": {"credits": 4},
    "openai:gpt-image-2": {"credits": 5},
    "openai:tts-1": {"credits": 3, "per": 1000},
}


class ProviderContent:
    def check(self, provider, model):
        pass

    def most_tokens(self, provider):
        return Usage(1000, 4000)


def priced(model, content=None, asked=None, used=None, settings=None, **measured):
    """The credits that the guard wants room for, those that are charged, and the cost."""
    settings = Settings(models=MODELS, **settings or {})
    request = Request(
        step_key="key",
        payer={"organization_id": "acme"},
        origin=Origin(run_id="run"),
        model=checks.split_model(model),
        model_type="other",
        content=content or OwnCall(None, None),
        quantity=checks.optional_quantity(asked),
    )
    quote = quotes.quote(settings, request)
    measurement = Measurement(quantity=checks.optional_quantity(used), **measured)
    return (quotes.most_credits(settings, quote), *quotes.price(settings, quote, measurement))


@pytest.mark.parametrize(
    ("model", "asked", "used", "held", "charged"),
    [
        ("app:ocr", None, None, 2, 2),
        ("app:ocr", 11, None, 22, 22),
        ("app:ocr", 11, 10, 22, 20),
        ("app:ocr", None, 10, 2, 20),
        ("app:ocr", 11, 0, 22, 0),
        ("app:ocr", 2.5, Decimal("2.6"), 5, 6),
        ("app:speech", 1100, None, 4, 4),
        ("app:speech", None, None, 1, 1),
        ("app:video-hd", 90, None, 15, 15),
        ("app:video-poster", 2, None, 8, 8),
        ("app:unpriced", 3, None, 3, 3),
        ("app:ocr", 10**15, None, 10**15, 10**15),
    ],
)
def test_own_work_is_priced_by_its_quantity(model, asked, used, held, charged):
    assert priced(model, asked=asked, used=used) == (held, charged, None)


@pytest.mark.parametrize(("quantity", "credits"), [(0.1 + 0.2, 9), (2 / 3, 20), (0.7 * 3, 63)])
def test_the_noise_in_a_float_costs_no_credit(quantity, credits):
    assert priced("app:own", OwnCall(30, None), asked=quantity)[1] == credits


def test_credits_in_the_code_are_for_a_call_unless_there_is_a_quantity():
    assert priced("app:speech", OwnCall(7, None))[1] == 7
    assert priced("app:speech", OwnCall(7, None), asked=2000)[1] == 14


def test_a_providers_quantity_counts_only_under_a_rule_with_per():
    assert priced("openai:gpt-image-2", ProviderContent(), asked=4, used=4)[:2] == (5, 5)
    assert priced("openai:tts-1", ProviderContent(), asked=2000, used=1100)[:2] == (6, 4)


def test_tokens_are_the_units_of_a_call_that_has_no_others():
    assert priced("openai:tts-1", ProviderContent(), usage=Usage(1000, 100))[:2] == (15, 4)


def test_a_price_that_follows_the_cost_is_not_multiplied_twice():
    by_cost, page = {"pricing": {"usd_per_credit": "0.01"}}, OwnCall(None, Decimal("0.004"))
    assert priced("app:scan", page, 10, 5, by_cost) == (4, 2, Decimal("0.02"))
    assert priced("app:scan", page, 10, 0, by_cost) == (4, 0, 0)
    assert priced("app:scan", page, 10, 5, by_cost, stated_cost=Decimal("0.5")) == (4, 50, Decimal("0.5"))


@pytest.mark.parametrize(
    "value", [-1, -0.5, float("nan"), float("inf"), Decimal("sNaN"), 10**15 + 1, 1e300, "3", True, [3]]
)
def test_a_bad_quantity_is_refused(value):
    with pytest.raises(InvalidRequest, match="`quantity` must be a number from 0"):
        checks.optional_quantity(value)


@pytest.mark.parametrize("rule", [{"per": 1000}, {"credits": 3, "per": 0}])
def test_per_needs_credits_and_at_least_one_unit(rule):
    with pytest.raises(ValueError, match="per"):
        Settings(models={"app:speech": rule})
