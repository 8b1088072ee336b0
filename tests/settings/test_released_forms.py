"""Each of these files loaded in release 0.2, with these values, so it must go on doing so."""

import os
from decimal import Decimal
from pathlib import Path

import pytest

from stepmeter import Settings

MARKED = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {})


@pytest.mark.parametrize(("mark", "encoding"), [("", "utf-8"), *(("\ufeff", each) for each in MARKED)])
@pytest.mark.parametrize("text", ["£", "→", "°½§", "Ã©", "💡", "日本", "═══▓▓", "~{a~}", "+AGE-", "é" * 150])
def test_no_character_is_taken_for_another(mark, encoding, text):
    Path("stepmeter.toml").write_bytes(f"{mark}task_queue='{text}' # coding: cp1252".encode(encoding))
    Path(".env").write_bytes(f"{mark}OPENAI_API_KEY={text}".encode(encoding))
    settings = Settings.load()
    assert settings.task_queue == settings.secrets.platform_keys["openai"].get_secret_value() == text


@pytest.mark.parametrize("content", [b"", *("\ufeff".encode(each) for each in MARKED)])
def test_an_empty_file_gives_the_defaults(content):
    Path("stepmeter.toml").write_bytes(content)
    Path(".env").write_bytes(content)
    assert Settings.load() == Settings()


@pytest.mark.parametrize(
    ("lines", "key"),
    [
        ("PART=file\nOPENAI_API_KEY=a-${PART}", "a-file"),
        ("SHELLS=file\nOPENAI_API_KEY=a-${SHELLS}", "a-shell"),
        ("export SHELLS = file\nOPENAI_API_KEY=a-${SHELLS}", "a-shell"),
        ("OPENAI_API_KEY=a\nOPENAI_API_KEY=b-${OPENAI_API_KEY}", "b-a"),
        ("OPENAI_API_KEY=a-${GONE:-b}", "a-b"),
        ("OPENAI_API_KEY='${GONE}' # a comment\nOPENAI_API_KEY=a", "a"),
        ("OPENAI_API_KEY=a # It was \u201cb\u201d, or ${GONE}.", "a"),
        ("  export   OPENAI_API_KEY = 'a #b'", "a #b"),
        ("'OPENAI_API_KEY'=a", "a"),
        ("a.b-c=a\nOPENAI_API_KEY=${a.b-c}", "a"),
        ("STEPMETER_API_TOKEN\nOPENAI_API_KEY=a", "a"),
        ('TEMPORAL_TLS_CLIENT_CERT_DATA="one\ntwo=="\nOPENAI_API_KEY=a', "a"),
        ('NOTE="one\nOPENAI_API_KEY is below\n"\nOPENAI_API_KEY=a', "a"),
        ("'SHELLS'=file\nOPENAI_API_KEY=a-${SHELLS}", "a-shell"),
        ("SHELLS\nOPENAI_API_KEY=a-${SHELLS:-b}", "a-shell"),
        ("EMPTY\nOPENAI_API_KEY=a-${EMPTY}", "a-"),
        ('NOTE="one\nOPENAI_API_KEY is below" # A comment.\nOPENAI_API_KEY=a', "a"),
        ('SCRIPT="one\nTEMPORAL_ADDRESS=${HOST}:7233"\nOPENAI_API_KEY=a', "a"),
        pytest.param(f"BLOB={'a' * 200_000}\nOPENAI_API_KEY=${{SHELLS}}", "shell", id="a long value"),
        pytest.param("# A comment.\n" * 11_000 + "OPENAI_API_KEY=${SHELLS}", "shell", id="many comments"),
        pytest.param("A=1\n" * 11_000 + "OPENAI_API_KEY=a", "a", id="many variables"),
        ("\ufeff\ufeffOPENAI_API_KEY=a-${SHELLS}", "a-shell"),
        ("export\xa0PART=file\nOPENAI_API_KEY=a-${PART}", "a-file"),
        ('NOTE\xa0=\xa0"one\nOPENAI_MODEL is below"\nOPENAI_API_KEY=a', "a"),
        ("not a line\nOTHER=a-${GONE}\nOPENAI_API_KEY=a", "a"),
    ],
)
def test_dotenv_is_read_as_before(lines, key):
    os.environ["SHELLS"] = "shell"
    Path(".env").write_text(lines)
    assert Settings.load().secrets.platform_keys["openai"].get_secret_value() == key


@pytest.mark.parametrize(
    "written",
    ["5000", "5_000", "5000.0", "5e3", "0x1388", "'5000'", "' 5,000 credits'", "'5 000'", "'5000.000'"],
)
def test_a_whole_number_has_many_forms(written):
    Path("stepmeter.toml").write_text(f"plans.free.credits = {written}\npricing.credits = {written}")
    settings = Settings.load()
    assert settings.plans["free"].credits == settings.pricing.credits == 5000


def test_a_whole_number_may_be_the_result_of_dividing_decimals():
    credits = Decimal("50") / Decimal("0.01")
    assert str(credits) == "5.0E+3"
    assert Settings.load(plans={"free": {"credits": credits}}).plans["free"].credits == 5000


@pytest.mark.parametrize(("written", "digits"), [("0.010", "0.01"), ("'0.010'", "0.010"), ("2", "2")])
def test_a_price_keeps_the_digits_that_older_workers_read(written, digits):
    Path("stepmeter.toml").write_text(f"pricing.usd_per_credit = {written}\nhold_seconds = '1.5'")
    settings = Settings.load()
    assert settings.pricing.usd_per_credit.as_tuple() == Decimal(digits).as_tuple()
    assert settings.hold_seconds == 1.5
