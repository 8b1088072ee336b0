"""`@metered`, which marks a user's own activity for the guard and the journal."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeVar, overload
from weakref import WeakSet

from stepmeter.core import checks
from stepmeter.core.checks import split_model

ActivityT = TypeVar("ActivityT", bound=Callable[..., Any])

_MARK = "__stepmeter_metering"

# A workflow's interceptor sees only an activity's name, and `@activity.defn` may not have given it yet.
_unnamed: WeakSet[Callable[..., Any]] = WeakSet()
_names: set[str] = set()
_naming = threading.Lock()


@dataclass(frozen=True)
class Metering:
    model: str | None
    model_type: str
    credits: int | None
    cost: Decimal | None


@overload
def metered(activity: ActivityT, /) -> ActivityT: ...
@overload
def metered(
    *,
    model: str | None = None,
    model_type: str = "other",
    credits: int | None = None,
    cost: Decimal | None = None,
) -> Callable[[ActivityT], ActivityT]: ...
def metered(
    activity: ActivityT | None = None,
    /,
    *,
    model: str | None = None,
    model_type: str = "other",
    credits: int | None = None,
    cost: Decimal | None = None,
) -> ActivityT | Callable[[ActivityT], ActivityT]:
    """Makes each run of an activity a step: guarded before, charged once when it returns, never if it raises.

    `model` is "provider:model" and defaults to "activity:" and the activity's name. `credits` defaults to the
    pricing rules. `cost` is what a run costs you, in US dollars. It can go above or below `@activity.defn`.
    """
    metering = Metering(
        None if model is None else ":".join(split_model(model)),
        checks.identifier("`model_type`", model_type).strip().lower(),
        None if credits is None else checks.whole_number("credits", credits),
        None if cost is None else checks.cost(cost),
    )

    def mark(function: ActivityT) -> ActivityT:
        if not callable(function) or isinstance(function, type):
            raise TypeError('@metered goes on a function and takes keywords: @metered(model="acme:paint").')
        setattr(function, _MARK, metering)
        with _naming:
            _unnamed.add(function)
        return function

    return mark if activity is None else mark(activity)


def metering_of(function: Callable[..., Any]) -> Metering | None:
    metering = getattr(function, _MARK, None)
    return metering if isinstance(metering, Metering) else None


def is_metered(activity_name: str) -> bool:
    if _unnamed:
        with _naming:
            for function in list(_unnamed):
                if definition := getattr(function, "__temporal_activity_definition", None):
                    _names.add(definition.name)
                    _unnamed.discard(function)
    return activity_name in _names
