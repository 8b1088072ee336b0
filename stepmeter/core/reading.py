"""Reads amounts and dates as people type them and as Stepmeter prints them. It never guesses."""

import json
import re
from contextlib import suppress
from datetime import UTC, date, datetime, time

from stepmeter.core.checks import UNLIMITED
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted

_AMOUNT = re.compile(
    r"([+-]?(?:\d{1,100}|[1-9]\d{0,2}(?:[,_ '\u2019]\d{3}){1,5}|[1-9]\d?(?:,\d\d){1,6},\d{3}))"
    r"(?:\.00?)?(?: credits?)?"
)
_DAY_AND_TIME = re.compile(r"(.+?)(?:(?:,? |t)(\d\d?:\d\d[\d:.,]*) ?(z|utc|gmt)? ?([+-][\d:]+)?)?")
_DAYS = ("%Y-%m-%d", "%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")


def amount(text: str, *, or_else: str | None = None) -> int:
    """A whole number. `or_else` is a word that the caller also takes, for the error to mention."""
    if found := _AMOUNT.fullmatch(_plain(text)):
        return int(re.sub(r"[^\d-]", "", found[1]))
    other = f', or "{or_else}"' if or_else else ""
    raise InvalidRequest(f"{quoted(text)} is not a whole number. Write one like 5000 or 5,000{other}.")


def amount_or(word: str, text: str) -> int | None:
    """None for `word`."""
    return None if _plain(text) == word else amount(text, or_else=word)


def limit(text: str) -> int:
    credits = amount_or("unlimited", text)
    return UNLIMITED if credits is None else credits


def expiry(text: str) -> datetime | None:
    return None if _plain(text) == "never" else moment(text)


def moment(text: str, *, needs_zone: bool = False) -> datetime:
    """A day stands for its start in UTC."""
    read = day_or_moment(text, needs_zone=needs_zone)
    return read if isinstance(read, datetime) else datetime.combine(read, time(), UTC)


def day_or_moment(text: str, *, needs_zone: bool = False) -> date | datetime:
    """A time without a zone is in UTC. From a program it `needs_zone`: that most likely means its own."""
    with suppress(ValueError):
        return date.fromisoformat(text.strip())
    read = None
    if len(text) < 100 and (parts := _DAY_AND_TIME.fullmatch(_plain(text))):
        for form in _DAYS:
            with suppress(ValueError):
                day = datetime.strptime(f"{parts[1]}Z", f"{form}%z").date()
                if parts[2] is None:
                    return day
                clock = re.sub(r"^\d:", r"0\g<0>", parts[2])
                zone = parts[4] or "Z" * bool(parts[3])
                read = datetime.combine(day, time.fromisoformat(clock + zone))
    try:
        read = read or datetime.fromisoformat(text.strip())
    except ValueError:
        raise InvalidRequest(
            f"{quoted(text)} is not a date: write a date as 2027-01-31, "
            "or a time as 2027-01-31 09:00 UTC or 2027-01-31T09:00+01:00."
        ) from None
    if needs_zone and not read.tzinfo:
        raise InvalidRequest(f"{quoted(text)} has no time zone. Add one, as in 2027-01-31T09:00Z.")
    return read if read.tzinfo else read.replace(tzinfo=UTC)


def json_fault(error: ValueError | RecursionError) -> str:
    """Why `json.loads` has failed, to follow a subject such as "The body". It never repeats the text."""
    if isinstance(error, RecursionError):
        return "is nested too deeply"
    if isinstance(error, json.JSONDecodeError | UnicodeError):
        return "is not JSON"
    return "has a number with too many digits"


def _plain(text: str) -> str:
    return " ".join(text.lower().split())
