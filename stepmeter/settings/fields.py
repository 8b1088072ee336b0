"""The kinds of value that settings take."""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from stepmeter.core import reading
from stepmeter.core.checks import MAX_CREDITS, MAX_PATTERNS, UNLIMITED, model_pattern, split_model
from stepmeter.core.errors import InvalidRequest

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


def _unambiguous(value: Any) -> Any:
    """Refuses every decimal point that could stand for thousands. TOML has made 5.0 of 5.000 by now."""
    if isinstance(value, str):
        with suppress(InvalidRequest):
            return reading.amount(value)
    if isinstance(value, str | float | Decimal):
        raise ValueError('should be a whole number without a point, such as 5000 or "5,000"')
    return not_bool(value)


def folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _typed(read: Callable[[str], int], example: str) -> BeforeValidator:
    def validate(value: Any) -> Any:
        if isinstance(value, str):
            with suppress(InvalidRequest):
                return read(value)
        # What is left that is a whole number, such as 10.0, is Pydantic's to convert.
        if isinstance(value, str | float) and not re.fullmatch(
            r"\s*[+-]?\d[\d_]*(\.0+|e\+\d+)?\s*", str(value)
        ):
            raise ValueError(f"should be a whole number, such as {example}")
        return not_bool(value)

    return BeforeValidator(validate)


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
    if not is_url:
        raise ValueError("should be an http:// or https:// URL")
    return value


Name = Annotated[str, BeforeValidator(folded), AfterValidator(_name)]
ModelId = Annotated[str, AfterValidator(_model_id)]
HttpUrl = Annotated[str, AfterValidator(_http_url)]
_AMOUNT = _typed(reading.amount, '5000 or "5,000"')
Credits = Annotated[int, Field(ge=0, le=MAX_CREDITS), _AMOUNT]
Positive = Annotated[int, Field(ge=1, le=MAX_CREDITS), _AMOUNT]
Count = Annotated[int, Field(ge=1, le=MAX_CREDITS), BeforeValidator(_unambiguous)]
ModelPatterns = Annotated[
    list[Annotated[str, AfterValidator(_model_pattern)]],
    Field(max_length=MAX_PATTERNS),
    BeforeValidator(not_empty),
]
Limit = Annotated[
    int, Field(ge=UNLIMITED, le=MAX_CREDITS), _typed(reading.limit, '5000 or "5,000", or "unlimited"')
]
Seconds = Annotated[float, Field(gt=0, le=10**8), BeforeValidator(not_bool)]
Usd = Annotated[Decimal, Field(ge=0)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, str_strip_whitespace=True, hide_input_in_errors=True
    )
