"""Reads `stepmeter.toml` and `.env` as people write them."""

import io
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dotenv import dotenv_values

from stepmeter.core.decoding import decoded
from stepmeter.core.errors import ConfigurationError, InvalidRequest
from stepmeter.core.spelling import closest
from stepmeter.core.text import quoted
from stepmeter.settings.variables import VARIABLES

MAX_FILE_BYTES = 5_000_000
MAX_DOTENV_VARIABLES = 10_000
MAX_RUN = 1000
MAX_NESTING = 32
MAX_DIGITS = 100

_OUR_LINE = re.compile(
    r"\s*(?:(?:export|set)\s+)?((?:STEPMETER|TEMPORAL|STRIPE_(?:API|WEBHOOK)|OPENAI|ANTHROPIC)_\w*)"
)
# A line of `.env` that is not a comment. A quoted value may go on over further lines.
_STATEMENT = re.compile(
    r"""^[^\S\n]*+(?=[^#\n])(?:export[^\S\n]+)?'?(?P<name>[^=#\s']*+)'?[^\S\n]*+"""
    r"""(?:=[^\S\n]*+(?P<quoted>"(?:\\.|[^"\\])*+"|'(?:\\.|[^'\\])*+')?)?(?P<rest>[^\n]*)""",
    re.MULTILINE | re.DOTALL,
)
_REFERENCE = re.compile(r"\$\{([\w.-]+)(\}|:-[^}\n]*)")
_COPY = "process."
_LONG_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){200}""")
_TOO_DEEP = f"is nested more than {MAX_NESTING} deep."
_TOO_LONG = f"has a number of more than {MAX_DIGITS} digits."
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


class WrittenFloat(float):
    """A number of the TOML file that remembers how it was written, since 10.000 may mean ten thousand."""

    def __init__(self, text: str) -> None:
        self.text = text


def _read_text(path: Path) -> str:
    """Every kind of line end becomes a newline."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise ConfigurationError(f"{path}: is larger than {MAX_FILE_BYTES:,} bytes.")
        return io.StringIO(decoded(data, str(path)), newline=None).read()
    except OSError as error:
        raise ConfigurationError(f"{path}: cannot be read ({error.strerror}).") from None
    except ValueError:  # NUL, or half a character.
        raise ConfigurationError(f"{quoted(str(path))} cannot be the name of a file.") from None
    except InvalidRequest as error:
        raise ConfigurationError(error.message) from None


def unread_files() -> Iterator[str]:
    """For when there is no `stepmeter.toml`: the files that may have been meant as one."""
    with suppress(OSError):
        for path in sorted(Path().iterdir()):
            name = path.name.lower()
            if "stepmeter.t" in name and closest(name, ["stepmeter.toml"], likeness=0.84):
                yield f"{path} is not read. Rename it to stepmeter.toml."
        if b"\n[tool.stepmeter" in b"\n" + Path("pyproject.toml").read_bytes():
            yield "[tool.stepmeter] in pyproject.toml is not read. Move its settings to stepmeter.toml."


def read_toml(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    # The parser's time and memory grow with the square of the number of parts in a key.
    if _LONG_DOTTED_KEY.search(text):
        raise ConfigurationError(f"{path}: {_TOO_DEEP}")
    try:
        return tomllib.loads(text, parse_float=WrittenFloat)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        hint = _hint(line, _PASTED | _MISTYPED)
        raise ConfigurationError(f"{path}: is not valid TOML: {error}. {hint or ''}".strip()) from None
    except RecursionError:
        raise ConfigurationError(f"{path}: {_TOO_DEEP}") from None
    except ValueError:  # Python refuses to convert thousands of digits.
        raise ConfigurationError(f"{path}: {_TOO_LONG}") from None


def check_size(origin: str, value: object, depth: int = 0) -> None:
    """Refuses settings that are too deep or too long for the code that walks and converts them."""
    if depth > MAX_NESTING:
        raise ConfigurationError(f"{origin}: {_TOO_DEEP}")
    if isinstance(value, int) and abs(value) >= 10**MAX_DIGITS:
        raise ConfigurationError(f"{origin}: {_TOO_LONG}")
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            check_size(origin, each, depth + 1)


def _hint(line: str, remedies: dict[str, str]) -> str | None:
    return next((remedy for pattern, remedy in remedies.items() if re.search(pattern, line)), None)


def read_dotenv(path: Path) -> dict[str, str]:
    if not path.is_file():
        return {}
    # Some editors add a second byte-order mark, which python-dotenv skips only at the very start.
    text = _read_text(path).removeprefix("\ufeff")
    # The time that python-dotenv takes grows with the square of these two counts.
    if re.search(rf"(?<=\S)[^\S\n]{{{MAX_RUN}}}", text):
        raise ConfigurationError(f"{path}: has {MAX_RUN:,} blanks in a row.")
    if text.count("${") - len(re.findall(r"\$\{[^}]*", text)) >= MAX_RUN:
        raise ConfigurationError(f"{path}: has {MAX_RUN:,} references that lack their closing brace.")
    if has_references := "${" in text:
        _check_references(path, text)
    parsed = dotenv_values(stream=io.StringIO(_preferring_the_process(text)), interpolate=has_references)
    values = {name: value or "" for name, value in parsed.items() if not name.startswith(_COPY)}
    _check_lines(path, text, values)
    for name in values:
        # A name that is refused must be very like ours, because the file has other tools' variables too.
        if name not in VARIABLES and (meant := closest(name.upper(), VARIABLES, likeness=0.9)):
            raise ConfigurationError(f'{path}: unknown variable {quoted(name)}. Did you mean "{meant}"?')
    return values


def _preferring_the_process(text: str) -> str:
    """Has `${HOST}` mean the process's variable if there is one. `dotenv_values` would prefer the file's.

    The reference becomes `${process.HOST}`, and a new first line, `process.HOST=${HOST}`, defines that.
    """
    names = {name for name, _ in _REFERENCE.findall(text) if name in os.environ}
    copies = "".join(f"{_COPY}{name}=${{{name}}}\n" for name in names)
    return copies + _REFERENCE.sub(lambda to: f"${{{_COPY}{to[1]}{to[2]}" if to[1] in names else to[0], text)


def _check_lines(path: Path, text: str, values: Mapping[str, str]) -> None:
    """The file is shared with the user's other tools, so only a line that is ours can be wrong."""
    for statement in _STATEMENT.finditer(text):
        if not (ours := _OUR_LINE.match(statement[0])):
            continue
        if ours[1] not in values:
            fault = "is not of the form NAME=value."
        elif _hint(statement[0], _PASTED) and (remedy := _hint(values[ours[1]].strip(), _PASTED)):
            fault = f"cannot be right. {remedy}"
        else:
            continue
        number = text.count("\n", 0, statement.start()) + 1
        raise ConfigurationError(f"{path}: line {number} {fault}")


def _check_references(path: Path, text: str) -> None:
    """An unset `${NAME}` becomes nothing. Alone, that leaves a variable unset; in a secret, a hole."""
    lengths, expanded = {name: len(value) for name, value in os.environ.items()}, 0
    for number, statement in enumerate(_STATEMENT.finditer(text), start=1):
        # To expand references, python-dotenv copies all variables once for each.
        if number > MAX_DOTENV_VARIABLES:
            raise ConfigurationError(f"{path}: has references and over {MAX_DOTENV_VARIABLES:,} variables.")
        name, in_quotes, rest = statement.groups()
        value = in_quotes[1:-1] if in_quotes else re.split(r"(?:^|\s)#", rest)[0].strip()
        unset = [each for each in re.findall(r"\$\{(\w+)\}", value) if each not in lengths]
        if unset and value != f"${{{unset[0]}}}" and name not in os.environ and _OUR_LINE.match(name):
            raise ConfigurationError(
                f"{path}: {name} refers to {unset[0]}, which is not set. Set that above it."
            )
        # A few lines that each repeat the one above would fill the memory.
        added = sum(lengths.get(each, 0) for each in re.findall(r"\$\{([^}:]*)", value))
        lengths[name], expanded = len(value) + added, expanded + added
        if expanded > MAX_FILE_BYTES:
            raise ConfigurationError(f"{path}: its references add over {MAX_FILE_BYTES:,} characters.")
