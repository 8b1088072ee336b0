"""Settings as people write them."""

import os
from decimal import Decimal
from pathlib import Path

import pytest

from stepmeter import ConfigurationError, Settings
from stepmeter.core.checks import split_model

TOML = '# Café\nenforcement = "strict"\n\n[plans.growth]\nstripe_prices = ["price_1"]\n'
DOTENV = "# Café\nSTEPMETER_API_TOKEN=abc\nexport OPENAI_API_KEY='sk-one'\n"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})


def refusal(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ConfigurationError) as error:
        Settings.load()
    assert str(error.value).startswith(f"{name}: ")
    assert "hunter2" not in str(error.value)
    return str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_every_mark_and_line_end_gives_the_same_settings(encoding, line_end):
    for name, text in (("stepmeter.toml", TOML), (".env", DOTENV)):
        Path(name).write_bytes(text.replace("\n", line_end).encode(encoding))
    settings = Settings.load()
    assert settings.enforcement == "strict"
    assert (settings.plans["growth"].credits, settings.plans["growth"].stripe_prices) == (5000, ["price_1"])
    assert settings.secrets.api_token.get_secret_value() == "abc"
    assert settings.secrets.platform_keys["openai"].get_secret_value() == "sk-one"


def test_case_and_stray_spaces_do_not_matter():
    Path("stepmeter.toml").write_text(
        'enforcement = " Strict"\n[default_models]\nLLM = "OpenAI: GPT-x"\n'
        '[providers.OpenAI]\nplatform_models = ["a"]\n[plans.Growth]\ncredits = 7'
    )
    os.environ |= {"OPENAI_API_KEY": " sk-one\n", "STRIPE_WEBHOOK_SECRET": "whsec_a, whsec_b,\n"}
    settings = Settings.load()
    assert (settings.enforcement, settings.default_models) == ("strict", {"llm": "openai:GPT-x"})
    assert (list(settings.providers), settings.providers["openai"].api) == (
        ["openai", "anthropic"],
        "responses",
    )
    assert settings.plans["growth"].credits == 7
    assert settings.secrets.platform_keys["openai"].get_secret_value() == "sk-one"
    assert [each.get_secret_value() for each in settings.secrets.stripe_webhook_secrets] == [
        "whsec_a",
        "whsec_b",
    ]
    assert split_model("OpenAI:ft:gpt:acme") == ("openai", "ft:gpt:acme")


def test_arguments_win_over_the_file_and_the_environment_over_dotenv():
    Path("other.toml").write_text('task_queue = "file"\ntracking = false\ntemporal_ui_url = "http://file"')
    Path(".env").write_text("STEPMETER_CONFIG=~/other.toml\nSTEPMETER_API_TOKEN=file\nSTRIPE_API_KEY=${X}-2")
    os.environ |= {"STEPMETER_API_TOKEN": "shell", "X": "1", "STEPMETER_TEMPORAL_UI_URL": "http://shell"}
    settings = Settings.load(task_queue="argument")
    assert (settings.task_queue, settings.tracking, settings.temporal_ui_url) == (
        "argument",
        False,
        "http://file",
    )
    assert settings.secrets.api_token.get_secret_value() == "shell"
    assert settings.secrets.stripe_api_key.get_secret_value() == "1-2"
    assert "shell" not in repr(settings)


def test_given_an_environment_the_working_directory_is_not_read():
    Path("stepmeter.toml").write_text(TOML)
    Path(".env").write_text(DOTENV)
    assert Settings.load(env={}) == Settings()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("enforcment = 'soft'", 'unknown setting "enforcment". Did you mean "enforcement"?'),
        ("[plans.gold]\ncredit = 5", 'unknown setting "plans.gold.credit". Did you mean "credits"?'),
        ("[stripe]\nlivemode = true", 'Did you mean "live_mode"?'),
        ("[plans.gold]", '"plans.gold.credits" is required'),
        ("enforcement = 'hunter2'", "\"enforcement\" should be 'soft', 'strict', 'observe' or 'off'"),
        ("[plans.free]\ncredits = true", "should be a number"),
        ("[plans.free]\ncredits = 'lots'", 'such as 5000 or "5,000", or "unlimited"'),
        ("[plans.free]\ncredits = 1.500", "should be a whole number, such as 5000"),
        ("[plans.free]\ncredits = 10,000", "Write thousands as 10000 or 10_000"),
        ("[plans.free]\ncredits = unlimited", "Put text in quotes"),
        ("[pricing]\nusd_per_credit = $0.01", "no currency sign"),
        ("[models.openai:o3]\ncredits = 1", "Put the model in quotes"),
        ("[plans.free]\ntracking = false", "Move tracking above the file's first [table]"),
        ("[plans.growth.overage]\nlimt = 1", 'Did you mean "limit"?'),
        ("[plans.free.overage]\nlimit = 1\nprice = 1", "plans.free cannot have overage"),
        ("[plans.trial]\nstripe_prices = ['p']", "plans.trial cannot have stripe_prices"),
        ("database_pool_size = true", "should be a number"),
        ("[alerts]\nthresholds = [true]", "should be a number"),
        ("hold_seconds = nan", '"hold_seconds" should be'),
        ("[providers.x]\nbase_url = 'http://me:hunter2/v1'", "should be an http:// or https:// URL"),
        ("[providers.openai]\napi_key = 'hunter2'", 'Did you mean "api_key_env"?'),
        ("[providers.openai]\napi_key_env = 'sk-hunter2'", '"providers.openai.api_key_env" should'),
        ("database_url = 'postgres://me:hunter2@db'", "set STEPMETER_DATABASE_URL"),
        ("[stripe]\napi_key = 'hunter2'", "set STRIPE_API_KEY"),
        ("[secrets]\napi_token = 'hunter2'", "secrets come from the environment"),
        ("[default_models]\nllm = 'groq:m'", "names a provider that is not in [providers]"),
        ("[plans.starter]\nstripe_prices = ['p']\n[plans.growth]\nstripe_prices = ['p']", "and plans.growth"),
        ("tracking = true\nenforcement =\xa0'soft'", "line 2, column 14). Retype the line"),
        ("enforcement = \u201csoft\u201d", "curly quotes"),
        ("```toml\ntracking = true\n```", "Remove the Markdown fence"),
        (b"\x89PNG\r\n\x1a\n\0", "is not UTF-8"),
        ("tracking = true".encode("utf-16-le"), "is not UTF-8"),
    ],
)
def test_a_mistake_in_the_settings_file_is_named_without_its_value(content, words):
    assert words in refusal("stepmeter.toml", content)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("STEPMETER_DATABSE_URL=hunter2", 'Did you mean "STEPMETER_DATABASE_URL"?'),
        ("stepmeter_api_token=hunter2", 'Did you mean "STEPMETER_API_TOKEN"?'),
        ("A=1\n\n\nOPENAI_API_KEY: hunter2", "line 4 is not of the form NAME=value"),
        ("OPENAI_API_KEY:hunter2", "line 1 is not of the form NAME=value"),
        ("set STEPMETER_API_TOKEN=hunter2", "line 1 is not of the form NAME=value"),
        ('STRIPE_API_KEY="hunter2', "line 1 is not of the form NAME=value"),
        ("STEPMETER_API_TOKEN=\u201chunter2\u201d", "curly quotes"),
        ("STRIPE_WEBHOOK_SECRET=hunter2\u200b", "invisible"),
    ],
)
def test_a_mistake_in_dotenv_is_named_without_its_value(content, words):
    assert words in refusal(".env", content)


def test_a_reference_to_a_variable_further_down_is_refused():
    assert "refers to LATER" in refusal(".env", "OPENAI_API_KEY=hunter2-${LATER}\nLATER=1")


PAST_A_LIMIT = {
    **{
        f"{form} nested {depth}": ("stepmeter.toml", text, "nested more than 32 deep")
        for depth in (40, 1000, 100_000)
        for form, text in {
            "lists": "a = " + "[" * depth + "]" * depth,
            "tables": "a = " + "{a=" * depth + "1" + "}" * depth,
            "keys": "a" + ".a" * depth + " = 1",
            "headings": "[a" + ' . "a"' * depth + "]",
        }.items()
    },
    "digits": ("stepmeter.toml", "pricing.credits = " + "9" * 5000, "more than 100 digits"),
    "hex digits": ("stepmeter.toml", "pricing.usd_per_credit = 0x" + "f" * 10**5, "more than 100 digits"),
    "bytes": ("stepmeter.toml", "#" * 5_000_001, "larger than 5,000,000 bytes"),
    "variables": (".env", "A=${B}\n" * 10_001, "over 10,000 variables"),
    "a long value repeated": (".env", "A=" + "a" * 10**6 + "\nB=${A}" * 6, "add over 5,000,000 characters"),
    "blanks": (".env", "A=a" + " " * 100_000 + "b", "1,000 blanks in a row"),
    "other blanks": (".env", "A=a" + "\u2003" * 100_000 + "b", "1,000 blanks in a row"),
    "open references": (".env", "A=" + "${" * 50_000, "lack their closing brace"),
    "open defaults": (".env", "A=" + "${a:-" * 50_000, "lack their closing brace"),
    "doubling": (".env", "A=a\n" + "A=${A}${A}\n" * 60, "add over 5,000,000 characters"),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_a_file_past_a_limit_is_refused_with_the_limit(case):
    name, content, words = PAST_A_LIMIT[case]
    assert words in refusal(name, content)


@pytest.mark.parametrize(
    "key",
    [
        "pricing.credits",
        "pricing.usd_per_credit",
        "hold_seconds",
        "database_pool_size",
        "plans.free.credits",
        "plans.free.concurrent_calls",
        "plans.growth.overage.price",
        "models.'openai:o3'.input_usd_per_million",
    ],
)
def test_a_number_beyond_reason_is_refused_by_name(key):
    for number in ("1e999999", "'1e999999'", "'1e-999999'", "'1e99999999999'", f"'{'9' * 5000}'", "true"):
        message = refusal("stepmeter.toml", f"{key} = {number}")
        assert f'{key.split(".")[-1]}" ' in message and len(message) < 200


def test_arguments_and_variables_have_the_same_limits():
    loop = {}
    loop["plans"] = loop
    with pytest.raises(ConfigurationError, match="nested more than 32 deep"):
        Settings.load(**loop)
    with pytest.raises(ConfigurationError, match=r"pricing\.credits"):
        Settings.load(pricing={"credits": Decimal("1e999999")})
    with pytest.raises(ConfigurationError, match="OPENAI_API_KEY is over 131,072 characters"):
        Settings.load(env={"OPENAI_API_KEY": "k" * 131_073})


def test_what_is_no_text_is_refused_by_name():
    """Python reads the environment's byte 0xFF as half a character."""
    with pytest.raises(ConfigurationError, match="STEPMETER_API_TOKEN is not UTF-8"):
        Settings.load(env={"STEPMETER_API_TOKEN": "token\udcff"})
    with pytest.raises(ConfigurationError, match="OPENAI_BASE_URL"):
        Settings.load(env={"OPENAI_BASE_URL": "http://localhost/\udcff"})
    for path in ("a\0b", "a\ud800"):
        with pytest.raises(ConfigurationError, match="cannot be the name of a file"):
            Settings.load(path)


def test_every_whole_number_is_read_the_same_way():
    settings = Settings.load(database_pool_size="1,000", journal_retention_days="1 000")
    assert settings.database_pool_size == settings.journal_retention_days == 1000


def test_other_tools_lines_in_dotenv_are_left_alone():
    Path(".env").write_text(
        "not a line at all\nGREETING=\u201chi\u201d\n# STEPMETER_X y\nSTEPMETER_API_TOKEN=abc"
    )
    assert Settings.load().secrets.api_token.get_secret_value() == "abc"


def test_a_wrong_variable_or_missing_file_is_named():
    with pytest.raises(ConfigurationError, match=r"^OPENAI_BASE_URL: .* URL"):
        Settings.load(env={"OPENAI_BASE_URL": "localhost:11434"})
    with pytest.raises(ConfigurationError, match=r"^gone.toml: cannot be read"):
        Settings.load(env={"STEPMETER_CONFIG": "gone.toml"})
