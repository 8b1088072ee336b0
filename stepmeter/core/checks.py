"""Checks on callers' arguments. Each returns the value to use or raises `InvalidRequest`."""

import logging
import re
from datetime import datetime, timedelta
from decimal import ROUND_DOWN, Context, Decimal
from functools import lru_cache
from numbers import Real
from typing import TypeAlias, TypeVar
from uuid import UUID

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.requests import Usage
from stepmeter.core.text import MAX_LABEL_CHARS, label, quoted, shorten
from stepmeter.core.wire import Payer

_logger = logging.getLogger("stepmeter")

UNLIMITED = -1
MAX_CREDITS = 10**15
MAX_QUANTITY = 10**15
MAX_PAGE = 1000
MAX_PATTERNS = 100
MAX_REASON_BYTES = 1000
YEARS = range(1970, 9001)
ACTIVITY_PROVIDER = "activity"
"""The provider of a `@metered` activity that names no model. Its model is then the activity's name."""
APP_PROVIDER = "app"
"""The built-in provider, whose models are the application's own work."""

_UNSEEN = "\u200b\u2060\ufeff"
_MISSING = frozenset({"None", "null", "undefined", "[object Object]"})

_ClientT = TypeVar("_ClientT")

Id: TypeAlias = str | int | UUID
"""An id from the caller's own tables. It is stored and returned as text, so 42 and "42" are one id."""

Quantity: TypeAlias = int | float | Decimal
"""How many units of something are sold, such as 11 pages or 2.5 minutes."""


def string(what: str, value: str) -> str:
    if not isinstance(value, str):
        raise InvalidRequest(f"{what} must be a string, not {type(value).__name__}.")
    return value


def as_str(what: str, value: object) -> str:
    """`str(value)`, which Python itself refuses for thousands of digits or of nested lists."""
    try:
        return str(value)
    except (ValueError, RecursionError):
        raise InvalidRequest(f"`{what}` must be a string, not {type(value).__name__}.") from None


def reason(value: str | None) -> str | None:
    """An operator's reason for a change, in the form in which it is stored."""
    return shorten(as_str("reason", value), MAX_REASON_BYTES) if value else None


def identifier(what: str, value: str) -> str:
    """An id that is stored exactly as given, because other systems look it up."""
    if not string(what, value).strip():
        raise InvalidRequest(f"{what} is empty.")
    if label(value) != value:
        raise InvalidRequest(
            f"{what} {quoted(value)} must be valid Unicode without NUL, "
            f"of at most {MAX_LABEL_CHARS} characters."
        )
    return value


def organization_id(value: Id) -> str:
    return identifier("The organization id", _as_text("The organization id", value))


def user_id(value: Id | None) -> str | None:
    return optional_id("user_id", value)


def team(value: Id | None) -> str | None:
    return optional_id("team", value)


def payer(
    organization: Id, user: Id | None, team_id: Id | None, source: str | None, source_id: Id | None
) -> Payer:
    """One that has no budget and belongs to no workflow."""
    labelled = Payer(
        organization_id=organization_id(organization),
        user_id=user_id(user),
        source=optional_label("source", source),
        source_id=optional_id("source_id", source_id),
        budgets={},
        root_scope=None,
    )
    return {**labelled, "team": name} if (name := team(team_id)) else labelled


def optional_id(what: str, value: Id | None) -> str | None:
    """In the form in which it is stored. Empty text is no id."""
    return None if value is None else optional_label(what, _as_text(f"`{what}`", value))


def _as_text(what: str, value: Id) -> str:
    if isinstance(value, str):
        if value.strip(_UNSEEN).strip() != value or value in _MISSING:
            _warn_of_id(what, value[:100])
        return value
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, bool) or not isinstance(value, int):
        raise InvalidRequest(f"{what} must be a string, an int or a UUID, not {type(value).__name__}.")
    if abs(value) >= 10 ** (MAX_LABEL_CHARS - 1):
        raise InvalidRequest(f"{what} must have fewer than {MAX_LABEL_CHARS} digits.")
    return str(int(value))


@lru_cache(maxsize=100)
def _warn_of_id(what: str, value: str) -> None:
    """Cached, so that an id in daily use does not fill the log."""
    if value in _MISSING:
        _logger.warning("%s is the text %r. Check the code that passes it.", what, value)
    elif value.strip():
        _logger.warning(
            "%s %r has a space or an invisible character at one end, so it is another id than the one "
            "without. Strip it, unless that is meant.",
            what,
            value,
        )


def stripe_customer(value: str) -> str:
    """Only a warning, because old Stripe accounts could choose their customers' ids."""
    value = identifier("The Stripe customer id", value).strip()
    if not re.fullmatch(r"cus_\w+", value):
        # Not shown, as it may be a key or an address.
        kinds = {"sub_": "a subscription's id", "@": "an e-mail address", "_": "the id of something else"}
        kind = next((kind for mark, kind in kinds.items() if mark in value), "a name")
        _logger.warning(
            "The Stripe customer looks like %s, and no payment will find the organization by that. "
            "Give the id that starts with cus_, from the customer's page in Stripe.",
            kind,
        )
    return value


def split_model(model: str) -> tuple[str, str]:
    """Splits "provider:model" at its first colon. The provider's case does not matter; the model's does."""
    # `str` of an enum's member is its name.
    model = model if isinstance(model, str) else as_str("model", model)
    provider, _, name = (part.strip() for part in model.partition(":"))
    if not (provider and name and len(model) <= MAX_LABEL_CHARS and (provider + name).isprintable()):
        raise InvalidRequest(
            f'The model {quoted(model)} is not of the form "provider:model", such as "openai:gpt-6-luna".'
        )
    return provider.lower(), name


def model_pattern(pattern: str) -> str:
    """An item of a `models` list, such as "openai:gpt-6-*" or "*:small"."""
    provider, name = split_model(pattern)
    if name.lower().startswith(f"{provider}:") or re.search(r"[,|{^$\\]|(?<!\d)\.\*$", name):
        raise InvalidRequest(
            f"The model {quoted(pattern)} can never match. Write one provider and one name, "
            'with the wildcards * and ? if you need them, such as "openai:gpt-6-*".'
        )
    return f"{provider}:{name}"


def optional_label(what: str, value: str | None) -> str | None:
    """Any text, in the form in which it is stored. Empty text is no label."""
    return None if value is None else label(string(f"`{what}`", value)) or None


def whole_number(what: str, value: int, least: int = 0, most: int = MAX_CREDITS) -> int:
    if type(value) is not int or not least <= value <= most:
        raise InvalidRequest(f"`{what}` must be a whole number from {least:,} to {most:,}.")
    return value


def optional_quantity(value: Quantity | None) -> Decimal | None:
    return None if value is None else quantity(value)


def quantity(value: Quantity) -> Decimal:
    """Rounds down to nine decimal places, so that the noise in 0.1 + 0.2 never costs a credit."""
    is_number = isinstance(value, Real | Decimal) and not isinstance(value, bool)
    if not is_number or (isinstance(value, Decimal) and value.is_nan()) or not 0 <= value <= MAX_QUANTITY:
        found = "" if is_number else f", not {type(value).__name__}"
        raise InvalidRequest(f"`quantity` must be a number from 0 to {MAX_QUANTITY:,}{found}.")
    exact = value if isinstance(value, Decimal) else Decimal(repr(float(value)))
    return exact.quantize(Decimal("1e-9"), ROUND_DOWN, Context(prec=28)).copy_abs()


def usage(value: Usage) -> Usage:
    if not isinstance(value, Usage):
        raise InvalidRequest("`usage` must be a `Usage`, such as Usage(input_tokens=30, output_tokens=20).")
    for name, count in vars(value).items():
        if count is not None:
            whole_number(name, count)
    return value


def temporal_client(value: _ClientT) -> _ClientT:
    """Looks for a method and not for the class, so that a test's mock or a wrapper passes too."""
    if not hasattr(value, "start_workflow"):
        raise InvalidRequest(
            f"`client` must be a Temporal client, not {type(value).__name__}. "
            "Pass the result of `await Client.connect(address)`."
        )
    return value


def page_size(value: int) -> int:
    return whole_number("limit", value, 1, MAX_PAGE)


def row_id(what: str, value: int) -> int:
    return whole_number(what, value, 0, 2**63 - 1)


def moment(what: str, value: datetime) -> datetime:
    if not isinstance(value, datetime) or value.utcoffset() is None:
        raise InvalidRequest(f"`{what}` must be a datetime with a time zone, such as datetime.now(UTC).")
    if value.year not in YEARS:
        raise InvalidRequest(f"`{what}` must be between the years {YEARS[0]} and {YEARS[-1]}.")
    return value


def duration(what: str, value: timedelta) -> timedelta:
    if not isinstance(value, timedelta) or not timedelta(0) < value <= timedelta(days=36_500):
        raise InvalidRequest(f"`{what}` must be a timedelta above zero and within 100 years.")
    return value


def cost(value: Decimal) -> Decimal:
    is_amount = isinstance(value, Decimal) and value.is_finite() and 0 <= value <= MAX_CREDITS
    if not is_amount or int(value.as_tuple().exponent) < -100:
        raise InvalidRequest('`cost` must be a Decimal of US dollars, 0 or more, such as Decimal("0.04").')
    return value
