"""The base of request bodies, and their amounts and times."""

from collections.abc import Callable
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, BeforeValidator, ConfigDict, StrictInt

from stepmeter.core import reading
from stepmeter.core.errors import InvalidRequest


def _also_as_text(read: Callable[[str], object], example: str) -> BeforeValidator:
    def validate(value: object) -> object:
        try:
            return read(value) if isinstance(value, str) else value
        except InvalidRequest:  # Its message repeats the value, which may be a key.
            raise ValueError(f"should be {example}") from None

    return BeforeValidator(validate)


Amount = Annotated[StrictInt, _also_as_text(reading.amount, "a whole number, such as 5000")]
Limit = Annotated[StrictInt, _also_as_text(reading.limit, 'a whole number, such as 5000, or "unlimited"')]
Moment = Annotated[
    AwareDatetime,
    _also_as_text(
        # Unix time is Pydantic's to read.
        lambda text: text if len(text) > 8 and text.isdecimal() else reading.moment(text, needs_zone=True),
        "a date or a time with its zone: 2027-01-31 or 2027-01-31T09:00:00Z",
    ),
]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True, use_attribute_docstrings=True)


class Change(Body):
    reason: str | None = None
    """Shown in the allowance's history."""
