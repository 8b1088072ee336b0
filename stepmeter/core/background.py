"""Tasks that outlive whoever started them, but not the process's orderly end."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class Background:
    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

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
        if self._tasks:
            _, unfinished = await asyncio.wait(self._tasks, timeout=timeout_seconds)
            for task in unfinished:
                task.cancel()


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
