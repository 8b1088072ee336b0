"""`@metered`, which marks a user's own activity for the guard and the journal."""

import inspect
import threading
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any, TypeVar, overload
from weakref import WeakKeyDictionary

from stepmeter.core import checks, patches
from stepmeter.core.checks import split_model
from stepmeter.core.errors import ConfigurationError

ActivityT = TypeVar("ActivityT", bound=Callable[..., Any])

_MARK = "__stepmeter_metering"
_DEFINITION = patches.ACTIVITY_DEFINITION.name

# A workflow's interceptor sees only an activity's name, and `@activity.defn` may not have given it yet.
_unnamed: WeakKeyDictionary[Callable[..., Any], bool] = WeakKeyDictionary()
_names: dict[str, bool] = {}
"""True where `@metered` and `@activity.defn` are on one function, which is all the first release knew."""
_naming = threading.Lock()
_plain_names: set[str] = set()
"""The activities that this process's workers run, and that are not `@metered`."""


@dataclass(frozen=True)
class Metering:
    model: str | None
    model_type: str
    credits: int | None
    cost: Decimal | None
    quantity: Decimal | Callable[..., Any] | None

    async def quantity_for(self, arguments: Sequence[Any]) -> Decimal | None:
        """The units that a run of the activity with these arguments asks room for."""
        if not callable(self.quantity):
            return self.quantity
        found = self.quantity(*arguments)
        return checks.quantity(await found if inspect.isawaitable(found) else found)


@overload
def metered(activity: ActivityT, /) -> ActivityT: ...
@overload
def metered(
    *,
    model: str | None = None,
    model_type: str = "other",
    credits: int | None = None,
    cost: Decimal | None = None,
    quantity: checks.Quantity | Callable[..., checks.Quantity | Awaitable[checks.Quantity]] | None = None,
) -> Callable[[ActivityT], ActivityT]: ...
def metered(
    activity: ActivityT | None = None,
    /,
    *,
    model: str | None = None,
    model_type: str = "other",
    credits: int | None = None,
    cost: Decimal | None = None,
    quantity: checks.Quantity | Callable[..., checks.Quantity | Awaitable[checks.Quantity]] | None = None,
) -> ActivityT | Callable[[ActivityT], ActivityT]:
    """Makes each run of an activity a step: guarded before, charged once when it returns, never if it raises.

    `model` is "provider:model" and defaults to "activity:" and the activity's name. `credits` defaults to the
    pricing rules. `cost` is what a run costs you, in US dollars. It can go above or below `@activity.defn`,
    and on a callable class or its `__call__`.

    `quantity` is a number of units, or a function that finds it from the activity's arguments. The guard
    wants room for that many, and they are charged unless the activity calls `report_usage`. With a quantity,
    `credits` and `cost` are for each unit, or for as many units as the `per` in the model's rule says.
    """
    metering = Metering(
        None if model is None else ":".join(split_model(model)),
        checks.identifier("`model_type`", model_type).strip().lower(),
        None if credits is None else checks.whole_number("credits", credits),
        None if cost is None else checks.cost(cost),
        quantity if callable(quantity) else checks.optional_quantity(quantity),
    )

    def mark(function: ActivityT) -> ActivityT:
        # A `staticmethod`, a `classmethod` and a bound method all stand for the function in them.
        plain = getattr(function, "__func__", function)
        if not callable(plain):
            raise TypeError('@metered goes on an activity and takes keywords: @metered(model="acme:paint").')
        if isinstance(plain, type) and not any("__call__" in vars(each) for each in plain.__mro__):
            raise TypeError(
                f"@metered on the class {plain.__name__} charges nothing. Put it on each activity."
            )
        setattr(plain, _MARK, metering)
        with _naming:
            _unnamed[plain] = plain is function
        return function

    return mark if activity is None else mark(activity)


def metering_of(function: Callable[..., Any]) -> Metering | None:
    _find_names()
    while isinstance(function, partial) and not hasattr(function, _MARK):
        function = function.func
    metering = getattr(function, _MARK, None) or getattr(type(function).__call__, _MARK, None)
    return metering if isinstance(metering, Metering) else None


def check_reached(activity: Callable[..., Any]) -> None:
    """Refuses an activity that only calls a `@metered` function, as that charges nothing."""
    if metering_of(activity) or not _unnamed:
        return
    function = inspect.unwrap(activity if inspect.isroutine(activity) else type(activity).__call__)
    if not hasattr(function, "__code__"):
        return
    owner = type(getattr(activity, "__self__", activity))
    used = [
        function.__globals__.get(name) or getattr(owner, name, None) for name in function.__code__.co_names
    ]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is empty.
            used.append(cell.cell_contents)
    if hidden := next((each for each in list(_unnamed) if any(each is other for other in used)), None):
        raise ConfigurationError(
            f"`@metered` is on {hidden.__name__}, which is no activity, so it would charge nothing. Move it "
            "next to the `@activity.defn` of the activity that calls it."
        )


def is_metered(activity_name: str) -> bool:
    """As far as this process can tell. The activity's own worker meters it in any case."""
    _find_names()
    return activity_name in _names


def note_served(activity: Callable[..., Any]) -> None:
    """Notes an activity that a worker of this process runs."""
    if not metering_of(activity):
        _plain_names.add(getattr(activity, _DEFINITION).name)


def may_be_metered_elsewhere(activity_name: str) -> bool:
    """Whether another process may know better. This one may have only the name, or a declaration."""
    return activity_name not in _plain_names


def was_always_metered(activity_name: str) -> bool:
    return _names[activity_name]


def were_all_always_metered() -> bool:
    return all(_names.values())


def _find_names() -> None:
    if not _unnamed:
        return
    with _naming:
        for function, is_plain in list(_unnamed.items()):
            defined = function if hasattr(function, _DEFINITION) else _around(function)
            if definition := getattr(defined, _DEFINITION, None):
                setattr(defined, _MARK, getattr(function, _MARK))
                _names[definition.name] = _names.get(definition.name) or (is_plain and defined is function)
                del _unnamed[function]


def _around(function: Callable[..., Any]) -> object:
    """What other decorators have made of a function, or for a `__call__` its class."""
    first, *rest = getattr(function, "__qualname__", "").removesuffix(".__call__").split(".")
    found = getattr(inspect.unwrap(function), "__globals__", {}).get(first)
    for name in rest:
        found = getattr(found, name, None)
    return getattr(found, "__func__", found)
