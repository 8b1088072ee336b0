from datetime import UTC, datetime
from decimal import Decimal

import pytest

from stepmeter.core.requests import Usage
from stepmeter.providers.prices import estimate_cost, listed_models
from stepmeter.providers.target import Measurement
from stepmeter.settings import Settings

AT = datetime(2026, 12, 21, 12, tzinfo=UTC)
USAGE = Usage(1000, 100)


def cost(model, usage=USAGE, *, settings=None, at=AT, **measured):
    return estimate_cost(Settings(**settings or {}), *model.split(":", 1), Measurement(usage, **measured), at)


# Per million tokens, gpt-5.6-sol lists $5 in, $30 out, $0.50 a cache read and $6.25 a cache write.
@pytest.mark.parametrize(
    ("arguments", "usd"),
    [
        ({}, "0.008"),
        ({"usage": Usage(1000, 100, 600, 200, 50)}, "0.00555"),
        ({"usage": Usage(1000, 100, 5000, 5000, 5000)}, "0.0035"),
        ({"usage": Usage(300_000, 0)}, "3"),
        ({"price_context": {"service_tier": "flex"}}, "0.004"),
        ({"price_units": {"web_searches": 2}}, "0.028"),
        ({"response_model": "a-private-deployment"}, "0.008"),
        ({"at": datetime(2026, 10, 1, tzinfo=UTC)}, "0.006"),
    ],
    ids=["plain", "cache", "parts above whole", "long prompt", "flex", "searches", "alias", "earlier price"],
)
def test_a_listed_model_is_priced(arguments, usd):
    assert cost("openai:gpt-5.6-sol", **arguments) == Decimal(usd)


def test_the_model_that_answered_sets_the_price():
    assert cost("openai:gpt-6-luna", response_model="gpt-5.6-sol") == Decimal("0.008")


def test_a_provider_may_borrow_a_price_list():
    providers = {"relay": {"base_url": "http://relay.invalid", "price_list": "openai"}}
    assert cost("relay:gpt-5.6-sol", settings={"providers": providers}) == Decimal("0.008")


@pytest.mark.parametrize(
    ("model", "prices", "usd"),
    [
        ("openai:brand-new", {"input_usd_per_million": 2, "output_usd_per_million": 10}, Decimal("0.003")),
        ("openai:brand-new", {"input_usd_per_million": 0, "output_usd_per_million": 0}, 0),
        ("openai:brand-new", {"input_usd_per_million": 2}, None),
        ("openai:gpt-5.6-sol", {"input_usd_per_million": 2}, Decimal("0.005")),
        ("openai:gpt-audio", {"cache_read_usd_per_million": 1}, Decimal("0.0035")),
    ],
)
def test_the_operators_prices_win(model, prices, usd):
    assert cost(model, settings={"models": {model: prices}}) == usd


@pytest.mark.parametrize(
    ("model", "usage"),
    [
        ("openai:brand-new", USAGE),
        ("ollama:qwen3", USAGE),
        ("openai:whisper-1", USAGE),
        ("openai:gpt-5.6-sol", Usage()),
        ("openai:gpt-5.6-sol", Usage(1000, None)),
        ("openai:gpt-5.6-sol", Usage(0, 0)),
    ],
)
def test_an_unknown_cost_is_none_not_zero(model, usage):
    assert cost(model, usage) is None


def test_a_pricing_failure_gives_none(monkeypatch):
    monkeypatch.setattr("stepmeter.providers.prices.get_snapshot", lambda: 1 / 0)
    assert cost("openai:gpt-5.6-sol") is None


def test_listed_models_have_a_type_and_base_prices():
    models = {model.id: model for model in listed_models("openai")}
    assert models["gpt-6-luna"].type == "llm"
    embedding = models["text-embedding-3-small"]
    assert (embedding.type, embedding.input_usd_per_million) == ("embedding", Decimal("0.02"))
    assert listed_models("ollama") == []
