"""Reads `stepmeter.toml` and `.env` as people write them."""

import codecs
import difflib
import io
import re
import tomllib
from pathlib import Path
from typing import Any

from dotenv.main import resolve_variables
from dotenv.parser import Binding, parse_stream

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.text import quoted

_VARIABLES = (
    "STEPMETER_ALERT_SECRET",
    "STEPMETER_API_TOKEN",
    "STEPMETER_CONFIG",
    "STEPMETER_DATABASE_URL",
    "STEPMETER_ENCRYPTION_KEYS",
    "STEPMETER_TEMPORAL_UI_URL",
)
_OUR_LINE = re.compile(r"\s*((export|set)\s+)?(STEPMETER|TEMPORAL|STRIPE_(API|WEBHOOK)|OPENAI|ANTHROPIC)_")
_PASTED = {
    "[\u2018\u2019\u201c-\u201e]": "Replace the line's curly quotes with straight ones.",
    "[\xa0\u2000-\u200d\u202f\u2060\u3000\ufeff]": "Retype the line: it has a no-break or invisible space.",
    r"^\s*```": "Remove the Markdown fence.",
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


def read_toml(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        hint = _pasted(text.split("\n")[int(place[1]) - 1]) if place else None
        raise ConfigurationError(f"{path}: is not valid TOML: {error}. {hint or ''}".strip()) from None


def _pasted(line: str) -> str | None:
    """Names what copying from a web page or a word processor has left in a line."""
    return next((remedy for pattern, remedy in _PASTED.items() if re.search(pattern, line)), None)


def read_dotenv(path: Path) -> dict[str, str]:
    if not path.is_file():
        return {}
    pairs = []
    for binding in parse_stream(io.StringIO(_read_text(path))):
        _check_line(path, binding)
        if binding.key is not None:
            _check_spelling(path, binding.key)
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
    if remedy := _pasted((binding.value or "").strip()):
        raise ConfigurationError(f"{path}: line {line} cannot be right. {remedy}")


def _check_spelling(path: Path, name: str) -> None:
    close = difflib.get_close_matches(name.upper(), _VARIABLES, n=1, cutoff=0.9)
    if close and name not in _VARIABLES:
        raise ConfigurationError(f'{path}: unknown variable {quoted(name)}. Did you mean "{close[0]}"?')
