"""Nothing that decides money or guards it is ignored in silence."""

import os
import random
import string
from pathlib import Path

import pytest

from stepmeter import ConfigurationError, Settings
from stepmeter.accounts.models import unmatched_rules

SECRETS = [
    "STEPMETER_API_TOKEN",
    "STEPMETER_ALERT_SECRET",
    "STEPMETER_ENCRYPTION_KEYS",
    "STEPMETER_DATABASE_URL",
    "STRIPE_API_KEY",
    "STRIPE_WEBHOOK_SECRET",
    "OPENAI_API_KEY",
    "GROQ_KEY",
    "GATE",
    "TEMPORAL_API_KEY",
]
GROQ = {
    "groq": {"base_url": "http://127.0.0.1/v1", "api_key_env": "GROQ_KEY", "headers_env": {"x-gate": "GATE"}}
}


@pytest.fixture
def warnings(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {})

    def load(toml=None, **env):
        if toml is not None:
            Path("stepmeter.toml").write_text(toml)
        os.environ.update(env)
        Settings.load()
        return caplog.messages

    return load


@pytest.mark.parametrize(
    ("toml", "words"),
    [
        ("[plans.growth]\ncredits = 10.000", '"plans.growth.credits" is read as 10, because'),
        ("[plans.growth]\ncredits = 10.000", "write 10_000"),
        ("[packs.big]\ncredits = '5.000'", "write 5_000"),
        ("[pricing]\nmodel_types = { llm = 1.000 }", "write 1_000"),
        ("commit_after_seconds = 3.600", "write 3_600"),
        ("[pricing]\nmodel_types = { chat = 20 }", "model_types.chat prices no step"),
        ("[pricing]\nmodel_types = { embeddings = 0 }", "of the type llm or embedding"),
        ("[pricing]\nmodel_types = { LLM = 2, llm = 3 }", "are one name"),
        ("[plans.Growth]\ncredits = 1\n[plans.growth]\ncredits = 2", "are one name"),
        ("[pricing]\ncredits = 5\nusd_per_credit = 0.01", "pricing.credits does nothing"),
        ("[pricing]\nunpriced_credits = 5", "does nothing without usd_per_credit"),
        ("[models.'openai:openai:o3']\ncredits = 5", "names its provider twice"),
        ("[models.'openai:gpt-.*']\ncredits = 5", "a pattern with * and ?"),
        ("[models.'openai:o3,o4']\ncredits = 5", "Write one name"),
        ("[models.'openai:o3']\ncredits = 5\n[providers.openai]\nplatform_models = ['gpt-*']", "Add it to"),
        ("[models.'openai:o3']\ninput_usd_per_million = 2e-6", "the price of one token"),
        ("[default_models]\nchat = 'openai:o3'", "default_models.chat is never used"),
        ("[default_models]\nllm = 'openai:text-embedding-3-small'", "looks like an embedding model"),
        ("[default_models]\nembedding = 'openai:gpt-4o'", "looks like a chat model"),
        ("[default_models]\nllm = 'openai:whisper-1'", "neither chat nor embeddings"),
        ("[plans.grwoth]\ncredits = 5", "adds a plan beside growth"),
        ("[plans.growth]\nstripe_prices = ['prod_Qx1']", "looks like a product"),
        ("[plans.growth]\nstripe_prices = ['price_1, price_2']", "Give one price's id"),
        ("[packs.big]\ncredits = 5\nstripe_price = 'prod_Qx1'", "looks like a product"),
        ("enforcement = 'off'\n[plans.free]\nenforcement = 'strict'", "plans.free.enforcement does nothing"),
        ("enforcement = 'strict'\ntracking = false", "does nothing with tracking = false"),
        ("self_hosted = true\n[plans.free]\nuser_budget = 0", "user_budget does nothing with self_hosted"),
        ("enforcement = 'off'\n[plans.free]\nworkflow_budget = 5", "workflow_budget does nothing"),
        ("[plans.growth]\ncredits = -1\noverage = { price = 1, limit = 9 }", "overage does nothing"),
        ("[plans.growth]\nper_seat = true", "per_seat does nothing"),
        ("[alerts]\nthresholds = [50]", "tells nobody"),
        (
            "packs.a = { credits = 5, stripe_price = 'p' }\npacks.b = { credits = 50, stripe_price = 'p' }",
            "packs.a and packs.b are both sold",
        ),
    ],
)
def test_a_likely_slip_in_the_file_is_warned_of(warnings, toml, words):
    [warning] = warnings(toml)
    assert words in warning


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("STEPMETER_ENFORCEMENT", "Set `enforcement` at the top of stepmeter.toml"),
        ("stepmeter_self_hosted", "Set `self_hosted` at the top"),
        ("STEPMETER_ENFORCE", "Set `enforcement`"),
        ("STEPMETER_TASK_QUEUE", "Set `task_queue`"),
        ("STEPMETER_PRICING__USD_PER_CREDIT", "Set `usd_per_credit` under [pricing]"),
        ("STEPMETER_PLANS_FREE_CREDITS", "Set `credits` under [plans.free]"),
        ("STEPMETER_USER_BUDGET", "Set `user_budget` under [plans."),
        ("STEPMETER_DEFAULT_MODEL", "Set `default_models`"),
        ("STEPMETER_DATABSE_URL", "Set STEPMETER_DATABASE_URL"),
        ("STEPMETER_CONFIG_FILE", "Set STEPMETER_CONFIG"),
        ("STEPMETER_STRIPE_API_KEY", "Set STRIPE_API_KEY"),
        ("OPENAI_API_BASE", "Set OPENAI_BASE_URL"),
        ("STEPMETER_API_TOKEN", "short enough to guess"),
        ("STEPMETER_ALERT_SECRET", "openssl rand -hex 32"),
    ],
)
def test_a_variable_that_does_nothing_or_too_little_is_warned_of(warnings, name, words):
    [warning] = warnings(**{name: "hunter2"})
    assert name in warning and words in warning and "hunter2" not in warning


@pytest.mark.parametrize(
    ("name", "text"),
    [("stepmeter.toml.txt", ""), (".stepmeter.toml", ""), ("pyproject.toml", "[tool.stepmeter.plans]")],
)
def test_settings_in_a_file_that_is_not_read_are_warned_of(warnings, name, text):
    Path(name).write_text(text)
    [warning] = warnings()
    assert f"{name} is not read" in warning


def test_sound_settings_and_other_peoples_variables_get_no_warning(warnings):
    toml = """
        pricing = { usd_per_credit = 1.000, model_types = { embedding = 0, image = 9, deep = 4 } }
        plans.growth-yearly = { credits = "60,000", stripe_prices = ["price_1", "product-yearly"] }
        plans.enterprise.credits = "Unlimited"
        models."openai:gpt-4.*" = { type = "deep", input_usd_per_million = 2.500, credits = 10.0 }
        default_models = { llm = "openai:gpt-4.1", embedding = "openai:text-embedding-3-small" }
    """
    others = ("SERVICE_HOST", "PORT", "PORT_8000_TCP", "POSTGRES_BIN", "TEMPORAL_BIN", "CACHE_DIR")
    assert warnings(toml, STEPMETER_API_TOKEN="f" * 32, **{f"STEPMETER_{name}": "1" for name in others}) == []
    assert [Settings.load().plans[name].credits for name in ("growth-yearly", "enterprise")] == [60_000, -1]


@pytest.mark.parametrize("token", ["your-api-token-goes-here", "please-change-me-in-production"])
def test_a_token_left_from_an_example_is_warned_of(warnings, token):
    [warning] = warnings(STEPMETER_API_TOKEN=token)
    assert "looks like an example" in warning


def test_a_price_list_that_does_not_exist_is_named():
    [warning] = unmatched_rules(Settings.load(env={}, providers={"openai": {"price_list": "opnai"}}))
    assert warning.startswith("providers.openai.price_list names no provider")


def test_a_rule_for_a_model_that_the_price_list_lacks_is_named():
    rules = ["gpt-4o-mni", "gtp-*", "GPT-4o", "gpt-4*", "gpt-4o-2024-08-06"]
    models = {f"openai:{rule}": {"credits": 2} for rule in rules}
    models |= {"openai:new": {"input_usd_per_million": 1}, "own:any": {"credits": 2}}
    providers = {"anthropic": {"platform_models": ["haiku"]}, "own": {"base_url": "http://127.0.0.1"}}
    typo, pattern, allowed = unmatched_rules(Settings.load(env={}, models=models, providers=providers))
    assert '"openai:gpt-4o-mni" matches no model in the price list. Did you mean "gpt-4o-mini"?' in typo
    assert "gtp-*" in pattern and '"haiku" in providers.anthropic.platform_models' in allowed


@pytest.mark.parametrize(
    "value",
    [
        "$(openssl rand -hex 32)",
        '"$(cat /run/token)"',
        "$(openssl",
        "$(TOKEN)",
        "whsec_$(uuidgen)",
        "`openssl rand -hex 32`",
        "`uuidgen`",
        "openssl rand -hex 32",
        "$TOKEN",
        "$api_token",
        "old,$NEW_KEY",
        "${TOKEN}",
        "${TOKEN:?required}",
        "${{ secrets.TOKEN }}",
        "{{ .Values.token }}",
        "%TOKEN%",
        "$env:TOKEN",
        "#{Token}",
        "<your token>",
        "<no value>",
        "sk-...",
        "op://vault/item/field",
        "arn:aws:secretsmanager:eu-west-1:1:secret:token",
        "postgresql://me:$DB_PASSWORD@db/app",
        "postgresql://me:%DB_PASSWORD%@db/app",
        "postgresql://me:[YOUR-PASSWORD]@db/app",
    ],
)
def test_an_unexpanded_secret_is_refused_in_every_variable(value):
    for name in SECRETS:
        with pytest.raises(ConfigurationError, match=f"^{name} holds .* Put the value itself") as error:
            Settings.load(env={name: value}, providers=GROQ)
        assert value not in str(error.value)


def test_dotenv_runs_no_command_and_leaves_no_hole(warnings):
    for value, words in (("$(openssl rand -hex 32)", "no shell has run"), ("a-${GONE}", "refers to GONE")):
        Path(".env").write_text(f"STEPMETER_API_TOKEN={value}")
        with pytest.raises(ConfigurationError, match=words):
            warnings()


def test_real_secrets_with_special_characters_pass():
    chance, alphabet = random.Random(1), string.ascii_letters + string.digits + "!@#$%^&*-_"
    made_up = ["".join(chance.choices(alphabet, k=32)) for _ in range(200)]
    for value in [*made_up, "postgresql://me:pa$WORD%C3%A9ABC%40@db/app", "$2b$12$Kq9x", "$Xk29dLq0Zr"]:
        token = Settings.load(env={"STEPMETER_API_TOKEN": value}).secrets.api_token
        assert token.get_secret_value() == value
