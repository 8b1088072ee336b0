"""Reads a provider's JSON without trusting its shape: a paid answer must survive an odd field."""

import json
import math
from typing import Any

from stepmeter.core.text import well_formed

Json = dict[str, Any]

MAX_COUNT = 10**9
"""No call is this large, and nine billion such counts still fit a bigint."""
_MAX_DEPTH = 64

_decode = json.JSONDecoder(strict=False).decode
decode_first = json.JSONDecoder(strict=False).raw_decode


def parsed(text: str | bytes) -> Any:
    """The JSON value, or None if there is none."""
    try:
        return _decode(text if isinstance(text, str) else text.decode("utf-8-sig", "replace"))
    except (ValueError, RecursionError):
        return None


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


def updated(earlier: Json, later: Json) -> Json:
    """A later event may repeat an earlier one's values, add to them, or hold only zeros and nulls."""
    result = dict(earlier)
    for name, value in later.items():
        if isinstance(value, dict) and isinstance(result.get(name), dict):
            result[name] = updated(result[name], value)
        elif value or result.get(name) is None:
            result[name] = value
    return result


def portable(value: Json) -> Json | None:
    """A copy that any data converter can carry: NaN and infinity become null. None if it nests too deeply."""
    try:
        return as_object(_portable(value, 0))
    except RecursionError:
        return None


def _portable(value: Any, depth: int) -> Any:
    if depth > _MAX_DEPTH:
        raise RecursionError
    if isinstance(value, str):
        return well_formed(value)
    if isinstance(value, dict):
        return {well_formed(name): _portable(item, depth + 1) for name, item in value.items()}
    if isinstance(value, list):
        return [_portable(item, depth + 1) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
