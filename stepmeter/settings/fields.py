"""The kinds of value that settings take."""

import re
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from stepmeter.core import reading
from stepmeter.core.checks import MAX_CREDITS, MAX_PATTERNS, UNLIMITED, model_pattern, split_model
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import well_formed

_NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,62}")


def _model_id(model: str) -> str:
    try:
        return ":".join(split_model(model))
    except InvalidRequest:
        raise ValueError('should be of the form "provider:model"') from None


def _model_pattern(pattern: str) -> str:
    try:
        return model_pattern(pattern)
    except InvalidRequest:
        raise ValueError('should be one "provider:model", whose only wildcards are * and ?') from None


def not_empty(items: Any) -> Any:
    if isinstance(items, list | tuple) and not items:
        raise ValueError("is empty, so it can never apply. Fill it in, or remove it")
    return items


def folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _whole(value: Any) -> Any:
    """Reads text such as "5,000" as the commands do. Pydantic converts or refuses everything else."""
    if isinstance(value, str):
        with suppress(InvalidRequest):
            return reading.amount(value)
    # Pydantic would write out every digit of 1e999999 before it checked the range.
    if isinstance(value, Decimal) and abs(value.adjusted()) > 30:
        raise ValueError(f"should be a whole number of at most {MAX_CREDITS:,}")
    return _not_bool(value)


def _no_point(value: Any) -> Any:
    """Refuses every decimal point that could stand for thousands."""
    if isinstance(_whole(value), str | float):
        raise ValueError('should be a whole number without a point, such as 5000 or "5,000"')
    return value


def _or_unlimited(value: Any) -> Any:
    return UNLIMITED if folded(value) == "unlimited" else value


def _within_reason(amount: Decimal) -> Decimal:
    """Arithmetic with 1e999999 or 1e-999999 would overflow at the first call that is priced."""
    if amount and not Decimal("1e-30") <= amount <= MAX_CREDITS:
        raise ValueError(f"should be between 1e-30 and {MAX_CREDITS:,}")
    return amount


def _name(value: str) -> str:
    if not _NAME.fullmatch(value):
        raise ValueError("should be a short name of letters, digits, '-', '_' and '.'")
    return value


def import_path(value: str) -> str:
    if not re.fullmatch(r"\w+(\.\w+)*:\w+", value):
        raise ValueError('should be of the form "module:attribute"')
    return value


def _http_url(value: str) -> str:
    try:
        parts = urlsplit(value)
        is_url = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:  # Its message would repeat a part of the value, which may be a password.
        is_url = False
    if not is_url or well_formed(value) != value:
        raise ValueError("should be an http:// or https:// URL")
    return value


Name = Annotated[str, BeforeValidator(folded), AfterValidator(_name)]
ModelId = Annotated[str, AfterValidator(_model_id)]
HttpUrl = Annotated[str, AfterValidator(_http_url)]
Whole = Annotated[int, BeforeValidator(_whole)]
Credits = Annotated[Whole, Field(ge=0, le=MAX_CREDITS)]
Positive = Annotated[Whole, Field(ge=1, le=MAX_CREDITS)]
Count = Annotated[Positive, BeforeValidator(_no_point)]
Limit = Annotated[Whole, Field(ge=UNLIMITED, le=MAX_CREDITS), BeforeValidator(_or_unlimited)]
Days = Annotated[Whole, Field(ge=1, le=36_500)]
Interval = Annotated[float, Field(ge=0, le=10**8), BeforeValidator(_not_bool)]
Seconds = Annotated[Interval, Field(gt=0)]
Usd = Annotated[Decimal, Field(ge=0), AfterValidator(_within_reason)]
ModelPatterns = Annotated[
    list[Annotated[str, AfterValidator(_model_pattern)]],
    Field(max_length=MAX_PATTERNS),
    BeforeValidator(not_empty),
]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, str_strip_whitespace=True, hide_input_in_errors=True
    )
