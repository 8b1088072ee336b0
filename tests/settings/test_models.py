"""Which rule is for which model."""

import pytest

from stepmeter import Settings
from stepmeter.accounts.pricing import fixed_credits
from stepmeter.core.model_names import distance
from tests.jobs import Ask, Job

FITS = [
    ("gpt-6-*", "gpt-6-luna"),
    ("GPT-6-Luna", "gpt-6-luna"),
    ("gpt-6-lun?", "GPT-6-LUNA"),
    ("gpt-4o", "gpt-4o-2024-08-06"),
    ("*-mini", "gpt-4o-mini-2024-07-18"),
    ("gpt-4", "gpt-4-0613"),
    ("claude-haiku-4-5", "claude-haiku-4-5-20251001"),
    ("claude-haiku-4-5", "claude-haiku-4-5@20251001"),
    ("anthropic.claude-haiku-4-5", "anthropic.claude-haiku-4-5-20251001-v1:0"),
    ("claude-3-5-haiku-latest", "claude-3-5-haiku-20241022"),
    ("claude-sonnet-4-0", "claude-sonnet-4-20250514"),
    ("claude-sonnet-4", "claude-sonnet-4-0"),
    ("GPT-4O-MINI", "gpt-4o-mini"),
    ("mistral-large", "mistral-large-2411"),
    ("command-r", "command-r-08-2024"),
    ("gemini-2.0-flash", "gemini-2.0-flash-001"),
    ("llama3", "llama3:latest"),
    ("ft:gpt-4o:*", "ft:gpt-4o:acme::7p4l"),
    ("long[1m]", "long[1m]"),
]
MISFITS = [
    ("gpt-4o", "gpt-4o-mini"),
    ("gpt-4o", "gpt-4o-mini-2024-07-18"),
    ("gpt-4o-2024-05-13", "gpt-4o-2024-08-06"),
    ("gpt-4o-2024-05-13", "gpt-4o"),
    ("claude-haiku-4", "claude-haiku-4-5"),
    ("claude-haiku-4-0", "claude-haiku-4-5"),
    ("llama3-70b", "llama3-70b-8192"),
    ("llama3", "llama3:70b"),
    ("gpt_4%", "gpt-4o"),
]


@pytest.mark.parametrize(("rule", "model"), FITS + MISFITS)
def test_prices_and_the_platforms_list_match_patterns_case_and_snapshots(rule, model):
    settings = Settings.load(
        env={}, models={f"openai:{rule}": {"credits": 20}}, providers={"openai": {"platform_models": [rule]}}
    )
    fits = (rule, model) in FITS
    assert fixed_credits(settings, f"openai:{model}", "llm") == (20 if fits else 1)
    assert fixed_credits(settings, f"anthropic:{model}", "llm") == 1
    assert settings.is_on_platform("openai", model) == fits


def test_the_database_matches_customers_keys_in_the_same_way(books):
    books.sql("CREATE COLLATION turkish (provider = icu, locale = 'tr')")
    for rule, model in FITS + MISFITS:
        [row] = books.sql("SELECT stepmeter.model_distance(%s COLLATE turkish, %s) AS apart", rule, model)
        assert row["apart"] == distance(rule, model), (rule, model)


def test_each_key_comes_from_the_closest_rule_that_has_it():
    rules = {
        "openai:*": {"credits": 2, "type": "big", "input_usd_per_million": 9},
        "openai:gpt-4*": {"credits": 3, "input_usd_per_million": 4},
        "openai:gpt-4o": {"credits": 0},
        "openai:gpt-4o-2024-05-13": {"credits": 5},
    }
    for order in (rules, dict(reversed(rules.items()))):
        model = Settings.load(env={}, models=order).model
        names = ("o3", "gpt-4.1", "gpt-4o-2024-08-06", "gpt-4o-2024-05-13")
        assert [model(f"openai:{name}").credits for name in names] == [2, 3, 0, 5]
        assert (model("openai:gpt-4o").type, model("openai:gpt-4o").input_usd_per_million) == ("big", 4)


def test_the_platforms_list_can_name_models_with_their_provider():
    settings = Settings.load(env={}, providers={"openai": {"platform_models": ["OpenAI:gpt-4o"]}})
    assert [settings.is_on_platform("openai", name) for name in ("gpt-4o", "o3")] == [True, False]


@pytest.mark.stepmeter(
    models={
        "openai:GPT-4o": {"credits": 20},
        "openai:*": {"input_usd_per_million": 1e6, "output_usd_per_million": 0},
    }
)
async def test_a_step_on_a_snapshot_gets_the_rules_price_and_the_customers_key_for_the_model(
    runner, meter, stand_in
):
    job = Job(options={"model": "openai:gpt-4o-2024-08-06"})
    [result] = await runner.run(Ask, job)
    assert (result.credits, result.cost) == (20, result.usage.input_tokens)

    await meter.credentials("acme").set_key("openai", "sk-for-any-model-at-all")
    await meter.credentials("acme").set_key("openai", "sk-for-every-gpt-model", model="gpt-*")
    await meter.credentials("acme").set_key("openai", "sk-for-this-model-alone", model="GPT-4o")
    for model in ("gpt-4o-2024-08-06", "gpt-4o-mini", "o3"):
        await runner.run(Ask, Job(options={"model": f"openai:{model}"}))
    assert [each.key[7:12] for each in stand_in.requests[1:]] == ["this-", "every", "any-m"]
