"""Reads a provider's JSON without trusting its shape: a paid answer must survive an odd field."""

import json
import math
import re
from contextlib import suppress
from typing import Any

from stepmeter.core.nesting import MAX_LEVELS, nests_deeper
from stepmeter.core.text import well_formed

Json = dict[str, Any]

MAX_COUNT = 10**9
"""No call is this large, and nine billion such counts still fit a bigint."""
_MAX_DEPTH = 64

_MAX_DIGITS = 640
"""Python reads an integer of this length whatever its settings."""

STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+(?P<end>"|\\?\Z)|[\[\]{}]', re.DOTALL)
"""A string's `end` is its closing quote. If the text stops before that, it is empty or half an escape."""


def _integer(digits: str) -> Any:
    """One that is too long becomes lists too deep for `portable`, because a null could pass for its value."""
    levels = _MAX_DEPTH + 2
    return int(digits) if len(digits) <= _MAX_DIGITS else json.loads("[" * levels + "]" * levels)


_decode = json.JSONDecoder(strict=False).decode
_decode_any_number = json.JSONDecoder(strict=False, parse_int=_integer).decode
decode_first = json.JSONDecoder(strict=False).raw_decode


def parsed(text: str | bytes) -> Any:
    """The JSON value, or None if there is none.

    A part that nests too deeply to be walked is read as null. `portable` refuses whatever holds such a part,
    or a number too long for Python, so neither reaches a caller as a changed value.
    """
    text = text if isinstance(text, str) else text.decode("utf-8-sig", "replace")
    try:
        return _exact(text)
    except json.JSONDecodeError:
        return None
    except (ValueError, RecursionError):
        with suppress(ValueError):
            return _decode_any_number(_without_deep_parts(text))
    return None


def is_read_exactly(text: bytes) -> bool:
    """Whether this is JSON of which `parsed` leaves nothing out, so that it can be written again."""
    with suppress(ValueError, RecursionError):
        _exact(text.decode("utf-8-sig", "replace"))
        return True
    return False


def _exact(text: str) -> Any:
    value = _decode(text)
    if text.count("{") + text.count("[") > MAX_LEVELS and nests_deeper(value):
        raise RecursionError
    return value


def _without_deep_parts(text: str) -> str:
    kept, start, depth = [], 0, 0
    for token in STRING_OR_BRACKET.finditer(text):
        if token[0] in ("[", "{"):
            depth += 1
            if depth == MAX_LEVELS + 1:
                kept += [text[start : token.start()], "null"]
                start = len(text)
        elif token[0] in ("]", "}"):
            depth -= 1
            if depth == MAX_LEVELS:
                start = token.end()
    return "".join([*kept, text[start:]])


def as_object(value: Any) -> Json:
    return value if isinstance(value, dict) else {}


def as_objects(value: Any) -> list[Json]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else ""


def as_count(value: Any) -> int | None:
    if isinstance(value, str):
        value = parsed(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return int(value) if 0 <= value <= MAX_COUNT else None


def update(earlier: Json, later: Json) -> Json:
    """A later event may repeat an earlier one's values, add to them, or hold only zeros and nulls.

    It changes `earlier`, and returns it. Objects are copied out of `later`, so that never changes.
    """
    for name, value in later.items():
        if value or earlier.get(name) is None:
            earlier[name] = update(as_object(earlier.get(name)), value) if isinstance(value, dict) else value
    return earlier


def updated(earlier: Json, later: Json) -> Json:
    """As `update`, on a copy."""
    return update(update({}, earlier), later)


def portable(value: Json) -> Json | None:
    """A copy that any data converter can carry: NaN and infinity become null. None if it nests too deeply."""
    return None if nests_deeper(value, _MAX_DEPTH) else as_object(_portable(value))


def _portable(value: Any) -> Any:
    if isinstance(value, str):
        return well_formed(value)
    if isinstance(value, dict):
        return {well_formed(name): _portable(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_portable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
