"""Reads `stepmeter.toml` and `.env` as people write them."""

import codecs
import difflib
import io
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dotenv.main import resolve_variables
from dotenv.parser import Binding, parse_stream

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.text import quoted
from stepmeter.settings.variables import VARIABLES

_OUR_LINE = re.compile(r"\s*((export|set)\s+)?(STEPMETER|TEMPORAL|STRIPE_(API|WEBHOOK)|OPENAI|ANTHROPIC)_")
# What copying from a web page or a word processor leaves in a line.
_PASTED = {
    "[\u2018\u2019\u201c-\u201e]": "Replace the line's curly quotes with straight ones.",
    "[\xa0\u2000-\u200d\u202f\u2060\u3000\ufeff]": "Retype the line: it has a no-break or invisible space.",
    r"^\s*```": "Remove the Markdown fence.",
}
_MISTYPED = {
    r"=\s*\d+([, .']\d{3})+\b": "Write thousands as 10000 or 10_000, and a fraction as 2.5.",
    r"=\s*([$€£]\s*\d|\d+,\d)": "Write a number with a decimal point and no currency sign, as in 2.5.",
    r"=\s*(True|False|TRUE|FALSE|yes|no)\b": "Write true or false.",
    r"=\s*[A-Za-z]": 'Put text in quotes, as in "strict" or "unlimited".',
    r"^\s*\[models\.[^\"']*:": 'Put the model in quotes, as in [models."openai:gpt-6-luna"].',
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ConfigurationError(f"{path}: cannot be read ({error.strerror}).") from None
    return decoded(data, str(path))


def decoded(data: bytes, origin: str) -> str:
    """UTF-8, or whatever a byte-order mark says, with every kind of line end as a newline."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigurationError(f"{origin}: line {line} is not UTF-8. Save it as UTF-8.") from None
    if "\0" in text:
        raise ConfigurationError(f"{origin}: is not UTF-8 text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unread_files() -> Iterator[str]:
    """For when there is no `stepmeter.toml`: the files that may have been meant as one."""
    with suppress(OSError):
        for path in sorted(Path().iterdir()):
            if re.fullmatch(r"\.?stepmeter\.(toml|tml|toml\.(txt|toml))", path.name.lower()):
                yield f"{path} is not read. Rename it to stepmeter.toml."
        if b"\n[tool.stepmeter" in b"\n" + Path("pyproject.toml").read_bytes():
            yield "[tool.stepmeter] in pyproject.toml is not read. Move its settings to stepmeter.toml."


def read_toml(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The file's values, and the same with each decimal number as the text that it was written in."""
    text = _read_text(path)
    try:
        return tomllib.loads(text), tomllib.loads(text, parse_float=str)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        hint = _hint(line, _PASTED | _MISTYPED)
        raise ConfigurationError(f"{path}: is not valid TOML: {error}. {hint or ''}".strip()) from None


def _hint(line: str, remedies: dict[str, str]) -> str | None:
    return next((remedy for pattern, remedy in remedies.items() if re.search(pattern, line)), None)


def read_dotenv(path: Path) -> dict[str, str]:
    if not path.is_file():
        return {}
    pairs: list[tuple[str, str | None]] = []
    for binding in parse_stream(io.StringIO(_read_text(path))):
        _check_line(path, binding)
        if binding.key is not None:
            _check_spelling(path, binding.key)
            _check_references(path, binding.key, binding.value or "", {*os.environ, *dict(pairs)})
            pairs.append((binding.key, binding.value))
    return {name: value or "" for name, value in resolve_variables(pairs, override=False).items()}


def _check_line(path: Path, binding: Binding) -> None:
    text = binding.original.string
    # The file is shared with the user's other tools, so only a line that is ours can be wrong.
    if not _OUR_LINE.match(text):
        return
    # A binding begins with the empty lines above it.
    line = binding.original.line + text.removesuffix(text.lstrip()).count("\n")
    if binding.error or not re.fullmatch(r"\w+", binding.key or ""):
        raise ConfigurationError(f"{path}: line {line} is not of the form NAME=value.")
    if remedy := _hint((binding.value or "").strip(), _PASTED):
        raise ConfigurationError(f"{path}: line {line} cannot be right. {remedy}")


def _check_spelling(path: Path, name: str) -> None:
    close = difflib.get_close_matches(name.upper(), VARIABLES, n=1, cutoff=0.9)
    if close and name not in VARIABLES:
        raise ConfigurationError(f'{path}: unknown variable {quoted(name)}. Did you mean "{close[0]}"?')


def _check_references(path: Path, name: str, value: str, defined: set[str]) -> None:
    """An unset `${NAME}` becomes nothing. Alone, that leaves a variable unset; in a secret, a hole."""
    unset = [each for each in re.findall(r"\$\{(\w+)\}", value) if each not in defined]
    if unset and value != f"${{{unset[0]}}}" and name not in os.environ and _OUR_LINE.match(name):
        raise ConfigurationError(f"{path}: {name} refers to {unset[0]}, which is not set. Set that above it.")
