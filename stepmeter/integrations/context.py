"""Tells an SDK call where it is made: in an activity, in a step that is charged already, or elsewhere.

A task copies the context in which it is started, and may live much longer. So the context holds only a
box, which is emptied when the activity ends.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass

from stepmeter.integrations.scope import Scope
from stepmeter.integrations.sdk_meter import SdkMeter


@dataclass(frozen=True)
class Place:
    meter: SdkMeter | None = None
    """In an activity, the meter of its worker."""
    scope: Scope | None = None
    is_charged: bool = False


_ELSEWHERE = Place()
# By process, because a pool's process that is forked in an activity goes on to serve others.
_box: ContextVar[dict[int, Place]] = ContextVar("stepmeter_place")


def current_place() -> Place:
    return _box.get({}).get(os.getpid(), _ELSEWHERE)


def in_activity(meter: SdkMeter, scope: Scope | None = None) -> AbstractContextManager[None]:
    return _at(Place(meter, scope))


def charged_already() -> AbstractContextManager[None]:
    """The calls in the block are part of a step, and must not be charged again."""
    return _at(Place(is_charged=True))


@contextmanager
def _at(place: Place) -> Iterator[None]:
    box = {os.getpid(): place}
    token = _box.set(box)
    try:
        yield
    finally:
        box.clear()
        with suppress(ValueError):  # The garbage collector has ended it, in someone else's context.
            _box.reset(token)
