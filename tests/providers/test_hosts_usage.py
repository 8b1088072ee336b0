"""Counts and costs as hosts report them. They are model-written after bug reports and the hosts' docs."""

from datetime import UTC, datetime
from decimal import Decimal

import pytest

from stepmeter.core.requests import Usage
from stepmeter.providers.prices import estimate_cost
from stepmeter.settings import Settings
from tests.providers.host import chunk
from tests.providers.reading import read

AT = datetime(2026, 12, 21, 12, tzinfo=UTC)


def measured(**counts):
    usage = {"prompt_tokens": 1000, "completion_tokens": 100} | counts
    return read("chat_completions", choices=[{"finish_reason": "stop"}], usage=usage).outcome()


@pytest.mark.parametrize(
    ("counts", "usage"),
    [
        ({"cached_tokens": 900}, Usage(1000, 100, 900, 0, 0)),
        ({"num_cached_tokens": 900}, Usage(1000, 100, 900, 0, 0)),
        (
            {"cache_read_input_tokens": 900, "prompt_tokens_details": {"cached_tokens": 0}},
            Usage(1000, 100, 900, 0, 0),
        ),
        ({"prompt_tokens_details": {"cache_creation_input_tokens": 900}}, Usage(1000, 100, 0, 900, 0)),
        ({"cache_read_input_tokens": 9000}, Usage(10_000, 100, 9000, 0, 0)),
        ({"cache_creation_input_tokens": 500, "total_tokens": 1600}, Usage(1500, 100, 0, 500, 0)),
        ({"reasoning_tokens": 60, "total_tokens": 1100}, Usage(1000, 100, 0, 0, 60)),
        ({"reasoning_tokens": 600, "total_tokens": 1700}, Usage(1000, 700, 0, 0, 600)),
        ({"completion_tokens_details": {"reasoning_tokens": 600}}, Usage(1000, 700, 0, 0, 600)),
        ({"prompt_tokens": 0, "input_tokens": 7}, Usage(7, 100, 0, 0, 0)),
        ({"completion_tokens": None, "total_tokens": 1050}, Usage(1000, 50, 0, 0, 50)),
        ({"cacheReadInputTokens": 900}, Usage(1000, 100, 900, 0, 0)),
    ],
)
def test_counts_are_found_wherever_a_host_puts_them(counts, usage):
    assert measured(**counts).usage == usage


def test_counts_survive_a_later_event_of_zeros():
    def counts(asked, cached):
        return {
            "usage": {
                "prompt_tokens": asked,
                "completion_tokens": 2,
                "prompt_tokens_details": {"cached_tokens": cached},
            }
        }

    chat = read("chat_completions", {"choices": [{"finish_reason": "stop", **counts(8, 5)}]}, counts(0, 0))
    messages = read(
        "messages",
        {"type": "message_start", "message": {"usage": {"input_tokens": 3, "cache_read_input_tokens": 5}}},
        {
            "type": "message_delta",
            "usage": {"input_tokens": 0, "cache_read_input_tokens": 0, "output_tokens": 2},
        },
        {"type": "message_stop"},
    )
    assert [chat.outcome().usage, messages.outcome().usage] == [Usage(8, 2, 5, 0, 0)] * 2


@pytest.mark.parametrize(
    ("beside", "usage", "usd"),
    [
        ({"usageMetadata": {"promptTokenCount": 8, "candidatesTokenCount": 2}}, Usage(8, 2, 0, 0, 0), None),
        ({"usage": {"prompt_tokens": 8}, "timings": {"cache_n": 5}}, Usage(8, None, 5, 0, 0), None),
        ({"cost": {"usd": 0.25}}, Usage(), Decimal("0.25")),
        ({"provider_metadata": {"gateway": {"cost": "0.25"}}}, Usage(), Decimal("0.25")),
    ],
)
def test_counts_and_cost_may_lie_beside_the_usage(beside, usage, usd):
    whole = read("chat_completions", choices=[{"finish_reason": "stop"}], **beside)
    for reader in (
        whole,
        read("chat_completions", chunk("stop"), beside),
        read("responses", output=[], **beside),
    ):
        assert (reader.outcome().usage, reader.outcome().stated_cost) == (usage, usd)


def cost(model, measurement, **rates):
    return estimate_cost(Settings(models={model: rates} if rates else {}), *model.split(":"), measurement, AT)


# By the list, this call to gpt-5.6-sol costs $0.008.
@pytest.mark.parametrize(
    ("counts", "usd"),
    [
        ({"cost": 0.25}, "0.25"),
        ({"cost": 0}, "0"),
        ({"cost": {"total_cost": 0.25}}, "0.25"),
        ({"estimated_cost": 1e-05}, "0.00001"),
        ({"cost_in_usd_ticks": 2_500_000_000}, "0.25"),
        ({"cost": 0.25, "cost_details": {"upstream_inference_cost": 0.25}}, "0.25"),
        ({"cost": 0.01, "is_byok": True, "cost_details": {"upstream_inference_cost": 0.2}}, "0.21"),
        ({"cost": 0, "is_byok": True}, "0.008"),
        ({"cost": 9, "currency": "RUB"}, "0.008"),
        *(({"cost": absurd}, "0.008") for absurd in (-1, "free", None, True, 1e30, float("nan"))),
    ],
    ids=str,
)
def test_a_cost_that_the_host_states_wins_over_the_list(counts, usd):
    assert cost("openai:gpt-5.6-sol", measured(**counts)) == Decimal(usd)


def test_a_proxy_may_state_the_cost_in_a_header():
    reader = read("embeddings", data=[{"embedding": [1]}])
    reader.note_headers({"x-litellm-response-cost": "0.5"})
    assert cost("openai:unlisted", reader.outcome()) == Decimal("0.5")


@pytest.mark.parametrize(
    ("rates", "usd"),
    [
        ({"input": 2, "output": 10}, "0.003"),
        ({"input": 2, "output": 10, "cache_read": 1}, "0.0024"),
        ({"input": 2, "output": 10, "cache_read": 1, "cache_write": 3}, "0.0026"),
        ({"cache_read": 1}, "0.00585"),
    ],
)
def test_the_operators_prices_may_have_cache_rates(rates, usd):
    measurement = measured(
        cached_tokens=600, cache_write_tokens=200, **({"cost": 9} if "input" in rates else {})
    )
    named = {f"{name}_usd_per_million": rate for name, rate in rates.items()}
    assert cost("openai:gpt-5.6-sol", measurement, **named) == Decimal(usd)


def test_a_twelve_hour_cache_write_costs_twice_the_input_rate():
    # 200 tokens at $5, 300 short writes at $6.25, 500 long ones at $10, and 100 out at $30.
    details = {"cache_write_tokens": 800, "cache_write_tokens_details": {"ttl_12h_tokens": 500}}
    assert cost("openai:gpt-5.6-sol", measured(input_tokens_details=details)) == Decimal("0.010875")


def test_perplexitys_research_is_priced():
    # $2 in, $8 out, $3 for reasoning and $2 for citations per million, and $5 for 1,000 searches.
    measurement = measured(
        total_tokens=1100, reasoning_tokens=10_000, citation_tokens=500, num_search_queries=10
    )
    assert cost("perplexity:sonar-deep-research", measurement) == Decimal("0.0838")


def test_audio_is_priced_as_audio():
    # $0.50 for text, $1 for audio, $0.05 for a cache read and $3 out.
    measurement = measured(prompt_tokens_details={"audio_tokens": 500, "cached_tokens": 100})
    assert cost("google:gemini-3-flash-preview", measurement) == Decimal("0.001005")


@pytest.mark.parametrize(
    ("model", "usd"), [(None, "0.04025"), ("gpt-image-2", "0.03825"), ("brand-new", "0.04025")]
)
def test_a_generated_image_is_priced_beside_the_answer(model, usd):
    # $5 in, and $32 out, or $30 for gpt-image-2.
    reader = read(
        "responses",
        output=[],
        tools=[{"type": "image_generation", "model": model}],
        usage={"input_tokens": 1000, "output_tokens": 100},
        tool_usage={"image_gen": {"input_tokens": 50, "output_tokens": 1000}},
    )
    assert cost("openai:gpt-5.6-sol", reader.outcome()) == Decimal(usd)


def test_an_advisor_is_priced_at_its_own_rates():
    # Haiku lists $1 and $5, Opus $5 and $25.
    counts = {"input_tokens": 1000, "output_tokens": 100}
    advisor = {"type": "advisor_message", "model": "claude-opus-4-6", **counts}
    measurement = read("messages", content=[], usage=counts | {"iterations": [advisor]}).outcome()
    assert (measurement.usage.input_tokens, cost("anthropic:claude-haiku-4-5", measurement)) == (
        2000,
        Decimal("0.009"),
    )
