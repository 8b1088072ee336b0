"""The manual's tables of settings and variables against the code."""

import re
import tomllib
from pathlib import Path
from typing import get_args, get_origin

import pytest
from pydantic import BaseModel

from stepmeter import Settings
from stepmeter.settings.billing import CreditUnit, Overage
from stepmeter.settings.plan_rules import Cap, Refill, Rollover
from stepmeter.settings.variables import OTHER_NAMES

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/reference/settings.md").read_text()
MANUAL = "\n".join(page.read_text() for page in sorted(ROOT.glob("docs/**/*.md")))


def tables(heading, text=PAGE):
    return "".join(re.findall(rf"^\| {heading} \|.*\n((?:\|.*\n)+)", text, re.MULTILINE))


def listed_in(rows):
    """By each name in the first column, its default; "required"; or None if it has none."""
    return {
        name: tomllib.loads(f"x = {default.strip('`')}")["x"] if "`" in default else default or None
        for name, default in re.findall(r"^\| `([a-z][\w.]+)` \| ([^|]*?) ?\|", rows, re.MULTILINE)
    }


def defaults_of(section, prefix=""):
    """By each setting's dotted name, its default; "required"; or None if it has none."""
    for name, field in section.model_fields.items():
        kind, path = field.annotation, prefix + name
        if is_table := get_origin(kind) is dict:
            kind, path = get_args(kind)[1], f"{path}.NAME"
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from defaults_of(kind, f"{path}.")
        else:
            yield path, "required" if field.is_required() else None if is_table else field.default


def test_every_setting_is_listed_with_its_default():
    defaults = {name: value for name, value in defaults_of(Settings) if not name.startswith("secrets.")}
    assert listed_in(tables("Setting")) == defaults
    assert listed_in(tables("Setting", MANUAL)) == defaults  # Another page may repeat some of them.


@pytest.mark.parametrize(
    ("setting", "table"),
    [
        ("overage", Overage),
        ("rollover", Rollover),
        ("refills", Refill),
        ("caps", Cap),
        ("credit_unit", CreditUnit),
    ],
)
def test_every_key_of_a_settings_table_is_listed_with_its_default(setting, table):
    defaults = {
        key: "required" if field.is_required() else field.default for key, field in table.model_fields.items()
    }
    assert listed_in(tables(f"Key of `{setting}`")) == defaults


def test_every_variable_that_the_code_names_is_listed():
    # The fixtures in `testing` also name the variables of other SDKs, to send them to the stand-in.
    files = (path for path in (ROOT / "stepmeter").rglob("*.py") if path.parent.name != "testing")
    source = "".join(path.read_text() for path in files)
    named = set(re.findall(r'"((?:STEPMETER|STRIPE|OPENAI|ANTHROPIC)_[A-Z_]+)"', source)) - {*OTHER_NAMES}
    named |= {"OPENAI_ORG_ID", "OPENAI_PROJECT_ID"}  # The openai SDK reads these itself.
    first_cells = " ".join(re.findall(r"^\| (`[A-Z].*?) \|", tables("Variable"), re.MULTILINE))
    assert set(re.findall(r"`((?:STEPMETER|STRIPE|OPENAI|ANTHROPIC)_\w+)`", first_cells)) == named


def test_the_example_file_loads(tmp_path):
    (tmp_path / "example.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    settings = Settings.load(tmp_path / "example.toml", env={"GROQ_API_KEY": "gsk"})
    assert (settings.plans["growth"].credits, list(settings.secrets.platform_keys)) == (8000, ["groq"])
