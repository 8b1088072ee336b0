"""Tells a new task or thread which blocks it was started in, while a generator has a block open.

A generator and its reader share one context, so a copy of that context cannot say which of them made it.
Only the stack can, at the moment of the start. Nothing is wrapped until a generator first enters a block.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from functools import cache, partial, wraps
from types import BuiltinMethodType
from typing import Any
from weakref import WeakSet

from temporalio import workflow

from stepmeter.core import patches
from stepmeter.workflows.blocks import hand_over, handed_over

_watched_loops: WeakSet[asyncio.AbstractEventLoop] = WeakSet()


def watch_starts() -> None:
    if not workflow.in_workflow():
        _watch_threads()
    with suppress(RuntimeError):  # This thread runs no event loop.
        if (loop := asyncio.get_running_loop()) not in _watched_loops:
            _watched_loops.add(loop)
            setattr(loop, patches.CREATE_TASK.name, partial(_create_task, loop.create_task))


def _create_task(create_task: Callable[..., Any], *args: Any, **options: Any) -> Any:
    given = options.get("context")
    hand_over(context := copy_context() if given is None else given)
    return context.run(create_task, *args, **options) if given is None else create_task(*args, **options)


@cache
def _watch_threads() -> None:
    for name in patches.THREAD_STARTS:
        name.replace(_handing_over(name.find()))
    patches.wrap_in_place(patches.ANYIO_THREAD_START, lambda run_sync: partial(_run_on_anyio, run_sync))


def _handing_over(start: Callable[..., Any]) -> Callable[..., Any]:
    """A thread gets a context only if its work is `context.run`, as it is from `asyncio.to_thread`."""

    @wraps(start)
    def started(*args: Any, **kwargs: Any) -> Any:
        for each in (*args[1:3], kwargs.get("target")):
            work = each.func if type(each) is partial else each
            if type(work) is BuiltinMethodType and isinstance(work.__self__, Context):
                hand_over(work.__self__)
        return start(*args, **kwargs)

    return started


async def _run_on_anyio(run_sync: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """AnyIO copies the context out of our sight, so the task's own holds the note while it waits."""
    with handed_over():
        return await run_sync(*args, **options)
