"""State that a forked process must not share with its parent."""

import os
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class PerProcess(Generic[T]):
    """A value that each process makes for itself, when it first asks for it.

    A forked process inherits its parent's tasks and connections, but not the threads that serve them. It
    keeps them untouched, because collecting them would run their clean-up on sockets that the parent uses.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._made: dict[int, T] = {}

    def get(self) -> T:
        process = os.getpid()
        if process not in self._made:
            self._made.setdefault(process, self._make())
        return self._made[process]

    def is_made(self) -> bool:
        return os.getpid() in self._made
