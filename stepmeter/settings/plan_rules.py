"""The rules that a plan can have beside its credits: rollover, refills and caps."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from stepmeter.core.text import digest
from stepmeter.settings.fields import Count, ModelPatterns, Section, folded

CALENDAR_WINDOWS = ("day", "week", "month")
_UNIT_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_LONGEST_DAYS = 3650
_LONGEST_WAIT_SECONDS = 3600
_LONGEST_LIST_CHARS = 200


def _window(value: Any) -> str:
    """A duration is rewritten in the largest unit that fits, so that "300m" and "5h" are one window."""
    if folded(value) in CALENDAR_WINDOWS:
        return str(folded(value))
    # A capital M is left out, as it could mean months.
    parts = re.fullmatch(r"([0-9]{1,10}) ?([smhdSHD])", value.strip()) if isinstance(value, str) else None
    seconds = int(parts[1]) * _UNIT_SECONDS[parts[2].lower()] if parts else 0
    if not 0 < seconds <= _LONGEST_DAYS * 86_400:
        raise ValueError(
            'should be "day", "week", "month", or a duration in whole s, m, h or d, '
            f'such as "90s" or "5h", from 1s to {_LONGEST_DAYS}d'
        )
    return next(f"{seconds // size}{unit}" for unit, size in _UNIT_SECONDS.items() if seconds % size == 0)


def _for_models(models: list[str] | None) -> str:
    if not models:
        return ""
    listed = ", ".join(sorted({model.lower() for model in models}))
    # A name is part of a key in the database, so it must stay short.
    return f" for {listed if len(listed) <= _LONGEST_LIST_CHARS else digest(listed)}"


class Rollover(Section):
    months: Annotated[Count, Field(le=1200)] | None = None
    """For how many more periods rolled credits last. Without it, they last for ever."""
    cap: Count | None = None
    """The most that an organization can have in rolled credits."""


class Refill(Section):
    credits: Count
    every: Annotated[Literal["day", "week", "month"], BeforeValidator(folded)]
    monthly_cap: Count | None = None
    models: ModelPatterns | None = None

    @property
    def name(self) -> str:
        """What the refill's counts are kept under. It has no amount in it, so they outlast an edit."""
        return self.every + _for_models(self.models)


class Cap(Section):
    credits: Count | None = None
    calls: Count | None = None
    per: Annotated[str, BeforeValidator(_window)]
    each: Annotated[Literal["organization", "user"], BeforeValidator(folded)] = "organization"
    models: ModelPatterns | None = None

    @model_validator(mode="after")
    def _bounds_one_thing(self) -> Self:
        if (self.credits is None) == (self.calls is None):
            raise ValueError("should have either `credits` or `calls`. To bound both, write two caps")
        return self

    @property
    def unit(self) -> Literal["credits", "calls"]:
        return "calls" if self.credits is None else "credits"

    @property
    def limit(self) -> int:
        return self.credits or self.calls or 0

    @property
    def is_short(self) -> bool:
        return self.seconds is not None and self.seconds <= _LONGEST_WAIT_SECONDS

    @property
    def takes_turns(self) -> bool:
        """Whether a call that is over this cap waits for room, instead of being refused."""
        return self.unit == "calls" and self.is_short

    @property
    def seconds(self) -> int | None:
        """The length of the window, or None for a day, a week or a month of the calendar."""
        return None if self.per in CALENDAR_WINDOWS else int(self.per[:-1]) * _UNIT_SECONDS[self.per[-1]]

    @property
    def name(self) -> str:
        """What the cap's counts are kept under. It has no amount in it, so they outlast an edit."""
        return f"{self.unit} per {self.per} each {self.each}{_for_models(self.models)}"
