"""An event loop on a thread of its own, for blocking callers and for work that must outlive its caller's."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import Context
from importlib import import_module
from typing import Any, TypeVar

import greenlet  # type: ignore[import-untyped]

from stepmeter.core import patches

T = TypeVar("T")

# By process, because a forked one inherits the loop but not its thread.
_loops: dict[int, asyncio.AbstractEventLoop] = {}


class _LastingExecutor(ThreadPoolExecutor):
    """Python closes every pool when the main thread ends, but other threads and `atexit` still make calls.

    The loop needs a pool to look up the database's host. From then on, it does such work itself.
    """

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        try:
            return super().submit(fn, *args, **kwargs)
        except RuntimeError:
            done: Future[T] = Future()
        done.set_result(fn(*args, **kwargs))
        return done


def start(work: Coroutine[Any, Any, T]) -> Future[T]:
    """Runs `work` on the side loop. Any thread may call this."""
    if (loop := _loops.get(os.getpid())) is None:
        # Without a lock, which a forked process could inherit while it is held.
        new = asyncio.new_event_loop()
        new.set_default_executor(_LastingExecutor())
        if (loop := _loops.setdefault(os.getpid(), new)) is new:
            threading.Thread(target=_run, args=[loop], name="stepmeter-side-loop", daemon=True).start()
        else:
            new.close()
    return Context().run(lambda: asyncio.run_coroutine_threadsafe(work, loop))


async def on_asyncio(work: Coroutine[Any, Any, T]) -> T:
    """Awaits `work`. The SDKs also run under Trio, whose task waits while the side loop does all of it."""
    if _running_loop() is not None:
        return await work
    trio, running = import_module("trio"), start(work)
    with trio.CancelScope(shield=True):
        await trio.to_thread.run_sync(running.exception)
    return running.result()


def repeat(seconds: float, action: Callable[[], object]) -> Future[None]:
    """Runs `action` on the side loop at this interval, until the returned future is cancelled."""

    async def repeating() -> None:
        while True:
            await asyncio.sleep(seconds)
            action()

    return start(repeating())


def is_current() -> bool:
    return (loop := _running_loop()) is not None and loop is _loops.get(os.getpid())


def _running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def _run(loop: asyncio.AbstractEventLoop) -> None:
    if greenlet.getcurrent().parent is not None:
        _hide_from_other_greenlets()
    loop.run_forever()


def _hide_from_other_greenlets() -> None:
    """Under gevent or eventlet, this "thread" is a greenlet that shares a real one with the application.

    asyncio notes the running loop for the real thread. All of the application would then seem to run in our
    loop, where Django refuses to use its ORM. So the note is swapped at each switch into or out of our code.
    """
    ours, earlier_trace = greenlet.getcurrent(), greenlet.gettrace()
    get_loop, set_loop = patches.GET_RUNNING_LOOP.find(), patches.SET_RUNNING_LOOP.find()
    hidden = None

    def is_ours(each: greenlet.greenlet | None) -> bool:
        # SQLAlchemy runs statements in greenlets that are children of ours.
        return each is not None and (each is ours or is_ours(each.parent))

    def on_switch(event: Any, origin_and_target: Any) -> None:
        nonlocal hidden
        if is_ours(origin_and_target[0]) != is_ours(origin_and_target[1]):
            shown, hidden = hidden, get_loop()
            set_loop(shown)
        if earlier_trace:
            earlier_trace(event, origin_and_target)

    greenlet.settrace(on_switch)
