"""Readers for `Fields.read`. Each turns a field's text into a value, or says what is wrong with it.

The message is shown beside the field, so it does not name the field.
"""

from collections.abc import Callable
from typing import TypeVar

from stepmeter.core import checks, reading
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import MAX_LABEL_CHARS, label, shorten

T = TypeVar("T")

# The history keeps 1,000 bytes, and the operator's name goes after the reason.
_MAX_REASON_BYTES = 800


def optional(read: Callable[[str], T]) -> Callable[[str], T | None]:
    """An empty field gives None."""
    return lambda text: read(text) if text else None


def whole_number(
    least: int = 0, most: int = checks.MAX_CREDITS, *, words: dict[str, int | None] | None = None
) -> Callable[[str], int | None]:
    """`words` may be typed in place of a number, as in `{"unlimited": -1}`."""

    def read(text: str) -> int | None:
        if words and text.lower() in words:
            return words[text.lower()]
        if not text:
            raise InvalidRequest("Enter a number.")
        number = reading.amount(text, or_else=next(iter(words or ()), None))
        if number < least:
            raise InvalidRequest(f"Enter {least:,} or more.")
        if number > most:
            raise InvalidRequest(f"Enter at most {most:,}.")
        return number

    return read


def name(text: str) -> str:
    """An id or a name."""
    if not text:
        raise InvalidRequest("Fill this in.")
    if label(text) != text:
        raise InvalidRequest(f"Enter plain text of at most {MAX_LABEL_CHARS} characters.")
    return text


def reason(text: str) -> str:
    if not (line := shorten(text, 2 * _MAX_REASON_BYTES)):
        raise InvalidRequest("Give a reason. It goes into the history.")
    if len(line.encode()) > _MAX_REASON_BYTES:
        raise InvalidRequest("This is too long for the history. Keep it to a few sentences.")
    return line
