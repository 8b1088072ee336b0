"""A plan's rollover, refills, caps and access, as the settings load."""

import json
import re

import pytest

from stepmeter import ConfigurationError, Settings
from stepmeter.core.model_names import matches, may_overlap
from stepmeter.db.rules import rules


@pytest.fixture
def load(tmp_path):
    def load(lines, above="", credits="100"):
        (tmp_path / "stepmeter.toml").write_text(f"{above}\n[plans.pro]\ncredits = {credits}\n{lines}")
        return Settings.load(tmp_path / "stepmeter.toml", env={})

    return load


def sent(settings):
    return json.loads(rules(settings))["plans"]["pro"]


def test_the_routines_get_only_the_rules_that_are_set(load, caplog):
    assert sent(load("")) == {"credits": 100, "per_seat": False}
    everything = """
        rollover = {}
        refills = [{ credits = "5,000", every = "Week" }, { credits = 5, every = "day", monthly_cap = 150 }]
        caps = [{ credits = 40, per = "300m" }, { calls = 60, per = "day", each = "user", models = ["*:b*"] }]
        concurrent_calls = 10
        allowed_models = ["OpenAI:big-*", "app:export"]
    """
    assert sent(load(everything)) == {
        "credits": 100,
        "per_seat": False,
        "rollover": {},
        "refills": [
            {"name": "day", "credits": 5, "every": "day", "monthly_cap": 150},
            {"name": "week", "credits": 5000, "every": "week"},
        ],
        "caps": [
            {
                "name": "credits per 5h each organization",
                "credits": 40,
                "per": "5h",
                "seconds": 18_000,
                "each": "organization",
            },
            {
                "name": "calls per day each user for *:b*",
                "calls": 60,
                "per": "day",
                "each": "user",
                "models": ["*:b*"],
            },
        ],
        "concurrent_calls": 10,
        "locks": True,
        "takes_turns": True,
        "allowed_models": ["openai:big-*", "app:export"],
    }
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ('caps = [{ per = "5h" }]', 'plans.pro.caps.0" should have either'),
        ('caps = [{ credits = 1, calls = 1, per = "5h" }]', "should have either"),
        ('caps = [{ calls = 1, per = "60m" }, { calls = 2, per = "1h" }]', "two caps"),
        *(
            (f"caps = [{{ calls = 1, per = {per} }}]", 'caps.0.per" should be "day"')
            for per in ('"0s"', '"1.5h"', '"1M"', '"hour"', '"-5h"', '"5"', "60", '"1h30m"', '"9999d"')
        ),
        ('caps = [{ calls = 0, per = "1h" }]', "caps.0.calls"),
        ("caps = []", 'caps" is empty'),
        ("refills = []", 'refills" is empty'),
        ("allowed_models = []", 'allowed_models" is empty'),
        ('allowed_models = ["small"]', "allowed_models.0"),
        ('allowed_models = ["openai:a,b"]', "allowed_models.0"),
        ('allowed_models = ["opnai:small"]', "provider is not in"),
        ("concurrent_calls = 0", "concurrent_calls"),
        ("rollover = { cap = 0 }", "rollover.cap"),
        ("rollover = { months = 0 }", "rollover.months"),
        ("rollover = true", "should be a table"),
        ('rollover = { cap = "5.000" }', "without a point"),
        ("rollover = { cap = 5.000 }", "without a point"),
        ('refills = [{ credits = 5, evry = "day" }]', 'Did you mean "every"'),
        ('refills = [{ credits = 5, every = "5h" }]', "refills.0.every"),
        ('refills = [{ credits = 5, every = "day", monthly_cap = 0 }]', "monthly_cap"),
        ('refills = [{ credits = 5, every = "day", models = [] }]', 'models" is empty'),
        ('refills = [{ credits = 5, every = "day" }, { credits = 6, every = "day" }]', "two refills"),
        (
            'allowed_models = ["*:small"]\nrefills = [{ credits = 5, every = "day", models = ["*:large*"] }]',
            "allowed_models leaves it out",
        ),
        ("[plans.trial]\nrollover = {}", "nothing rolls over from a trial"),
    ],
)
def test_a_rule_that_can_never_apply_is_refused_by_name(load, lines, named):
    with pytest.raises(ConfigurationError, match=re.escape(named)):
        load(lines)


@pytest.mark.parametrize(
    ("lines", "above", "credits", "named"),
    [
        ("rollover = {}", "", '"unlimited"', "plans.pro.rollover does nothing"),
        ("rollover = {}", "", "0", "plans.pro.rollover does nothing"),
        ('refills = [{ credits = 5, every = "day" }]', "", '"unlimited"', "plans.pro.refills does nothing"),
        (
            'refills = [{ credits = 5, every = "month", monthly_cap = 5 }]',
            "",
            "1",
            "monthly_cap does nothing",
        ),
        ("concurrent_calls = 2", 'enforcement = "off"', "1", "plans.pro.concurrent_calls does nothing"),
        ("rollover = {}", "self_hosted = true", "1", "plans.pro.rollover does nothing"),
        ('allowed_models = ["openai:b"]', 'providers.openai.platform_models = ["a"]', "1", "platform's key"),
    ],
)
def test_a_rule_that_other_settings_make_idle_is_warned_of(load, caplog, lines, above, credits, named):
    load(lines, above, credits)
    assert [named in message for message in caplog.messages] == [True]


def test_a_rule_keeps_its_name_when_its_amount_or_its_order_of_models_changes(load):
    def name(amount, models):
        return sent(load(f'refills = [{{ credits = {amount}, every = "day", models = {models} }}]'))[
            "refills"
        ][0]["name"]

    assert name(5, ["*:a", "*:b"]) == name(9, ["*:B", "*:a"]) != name(5, ["*:a"])


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        ("*:gpt-*", "openai:*-mini", True),
        ("openai:gpt-6", "openai:gpt-6-2027-01-05", True),
        ("openai:gpt-6-*", "openai:gpt-*", True),
        ("openai:gpt-*", "openai:o*", False),
        ("openai:gpt-6", "openai:gpt-6-mini", False),
        ("openai:*", "anthropic:*", False),
    ],
)
def test_two_patterns_overlap_if_a_model_could_match_both(one, other, expected):
    assert may_overlap(one, other) == may_overlap(other, one) == expected


async def test_python_and_the_database_match_models_alike(meter):
    cases = [
        (None, "openai:a", True),
        (["*:small"], "groq:Small", True),
        (["openai:small"], "groq:small", False),
        (["groq:x", "openai:gpt-6"], "openai:gpt-6-2027-01-05", True),
        (["openai:gpt-6"], "openai:gpt-6-mini", False),
        (["*:llama3:?b"], "ollama:llama3:8b", True),
        (["*:a[1m]"], "app:a[1m]", True),
        (["*:a[1m]"], "app:a1", False),
    ]
    for patterns, model, expected in cases:
        in_sql = await meter._store.database.call(
            "SELECT stepmeter.model_matches(stepmeter.model_list($1::text::jsonb), $2)",
            patterns and json.dumps(patterns),
            model,
        )
        assert (matches(patterns, model), in_sql) == (expected, expected)
