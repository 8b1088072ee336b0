"""Tasks that outlive whoever started them, but not the process's orderly end."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from stepmeter.core.forks import PerProcess

T = TypeVar("T")


class Background:
    def __init__(self) -> None:
        self._own = PerProcess(set[asyncio.Task[Any]])

    @property
    def _tasks(self) -> set[asyncio.Task[Any]]:
        return self._own.get()

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Starts `work`. Its failure is dropped unless someone asks the task for its result."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            task.exception()

    async def drain(self, timeout_seconds: float) -> None:
        """Waits for the tasks, on whichever thread they run, and cancels what is left."""
        deadline = time.monotonic() + timeout_seconds
        while self._tasks and time.monotonic() < deadline:
            await asyncio.sleep(0.005)
        for task in list(self._tasks):
            with suppress(RuntimeError):  # Its loop is closed.
                task.get_loop().call_soon_threadsafe(task.cancel)
        if own := [task for task in list(self._tasks) if task.get_loop() is asyncio.get_running_loop()]:
            await asyncio.wait(own, timeout=1)


async def to_the_end(work: Coroutine[Any, Any, T]) -> T:
    """Finishes `work` even if the caller is cancelled meanwhile, and returns its result all the same."""
    task = asyncio.ensure_future(work)
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            if (caller := asyncio.current_task()) is not None:
                caller.uncancel()
    return task.result()


@contextmanager
def every(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Repeats `action` while the block runs. A short block costs one timer that never fires."""
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def tick() -> None:
        nonlocal timer
        timer = loop.call_later(seconds, tick)
        action()

    timer = loop.call_later(seconds, tick)
    try:
        yield
    finally:
        timer.cancel()
