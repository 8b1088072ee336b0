"""The handle of an activity whose result a task of ours reads first."""

import asyncio
from collections.abc import Callable, Coroutine
from contextvars import Context, copy_context
from typing import Any, Self

from temporalio import workflow

from stepmeter.core import patches


class Handle(workflow.ActivityHandle[Any]):
    """If the activity turns out to be no step, its waiters wake as early as the SDK's handle would wake them.

    One more turn of the event loop could change the order of a workflow's commands.
    """

    def __init__(self, of_sdk: asyncio.Task[Any], read: Callable[[Self], Coroutine[Any, Any, Any]]) -> None:
        super().__init__(read(self))
        self.is_step = False
        self._of_sdk = of_sdk
        self._waiters: list[tuple[Callable[[Any], object], Context]] = []
        super().add_done_callback(self._wake)
        getattr(self.get_loop(), patches.REGISTER_TASK.name)(self, name=None)
        # Not at once, so that it comes after `read`, which by then waits for the same handle.
        self.get_loop().call_soon(of_sdk.add_done_callback, lambda _: self.is_step or self._wake(self))

    def add_done_callback(self, fn: Callable[[Self], object], /, *, context: Context | None = None) -> None:
        if self.done():
            super().add_done_callback(fn, context=context)
        else:
            self._waiters.append((fn, copy_context() if context is None else context))

    def remove_done_callback(self, fn: Callable[[Self], object], /) -> int:
        before, self._waiters = self._waiters, [each for each in self._waiters if each[0] != fn]
        return len(before) - len(self._waiters)

    def cancel(self, msg: Any | None = None) -> bool:
        return super().cancel(msg) if self.is_step or self._of_sdk.done() else self._of_sdk.cancel(msg)

    def _wake(self, _: object) -> None:
        if self.cancelled():
            self._of_sdk.cancel()  # `read` may never have begun to wait for it.
        waiters, self._waiters = self._waiters, []
        for waiter, context in waiters:
            context.run(waiter, self)
