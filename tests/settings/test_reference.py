"""The manual's tables of settings and variables against the code."""

import re
import tomllib
from pathlib import Path
from typing import get_args, get_origin

from pydantic import BaseModel

from stepmeter import Settings
from stepmeter.settings.variables import OTHER_NAMES

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "settings.md").read_text()
MANUAL = "\n".join(page.read_text() for page in sorted(ROOT.glob("docs/**/*.md")))


def tables(heading):
    return "".join(re.findall(rf"^\| {heading} \|.*\n((?:\|.*\n)+)", MANUAL, re.MULTILINE))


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
    listed = {
        name: tomllib.loads(f"x = {default.strip('`')}")["x"] if "`" in default else default or None
        for name, default in re.findall(
            r"^\| `([a-z][\w.]+)` \| ([^|]*?) ?\|", tables("Setting"), re.MULTILINE
        )
    }
    assert listed == {name: value for name, value in defaults_of(Settings) if not name.startswith("secrets.")}


def test_every_variable_that_the_code_names_is_listed():
    # The fixtures in `testing` also name the variables of other SDKs, to send them to the stand-in.
    files = (path for path in (ROOT / "stepmeter").rglob("*.py") if path.parent.name != "testing")
    source = "".join(path.read_text() for path in files)
    named = set(re.findall(r'"((?:STEPMETER|STRIPE|OPENAI|ANTHROPIC)_[A-Z_]+)"', source)) - {*OTHER_NAMES}
    first_cells = " ".join(re.findall(r"^\| (`[A-Z].*?) \|", tables("Variable"), re.MULTILINE))
    assert set(re.findall(r"`((?:STEPMETER|STRIPE|OPENAI|ANTHROPIC)_\w+)`", first_cells)) == named


def test_the_example_file_loads(tmp_path):
    (tmp_path / "example.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    settings = Settings.load(tmp_path / "example.toml", env={"GROQ_API_KEY": "gsk"})
    assert (settings.plans["growth"].credits, list(settings.secrets.platform_keys)) == (8000, ["groq"])
