"""An event loop on a thread of its own, for blocking callers and for work that must outlive its caller's."""

import asyncio
import importlib.machinery
import importlib.util
import os
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextvars import Context
from typing import Any, TypeVar

T = TypeVar("T")

# By process, because a forked one inherits the loop but not its thread.
_loops: dict[int, asyncio.AbstractEventLoop] = {}
_starting = threading.RLock()


def start(work: Coroutine[Any, Any, T]) -> Future[T]:
    """Runs `work` on the side loop. Any thread may call this."""
    with _starting:
        if (loop := _loops.get(os.getpid())) is None:
            loop = _loops[os.getpid()] = _start_loop()
    return Context().run(lambda: asyncio.run_coroutine_threadsafe(work, loop))


def repeat(seconds: float, action: Callable[[], object]) -> Future[None]:
    """Runs `action` on the side loop at this interval, until the returned future is cancelled."""

    async def repeating() -> None:
        while True:
            await asyncio.sleep(seconds)
            action()

    return start(repeating())


def is_current() -> bool:
    try:
        return asyncio.get_running_loop() is _loops.get(os.getpid())
    except RuntimeError:
        return False


def _start_loop() -> asyncio.AbstractEventLoop:
    """The thread must be one of the operating system's.

    Under gevent, `threading` makes greenlets, which share their thread with the application. All of its code
    would then seem to run in an event loop, where Django refuses to use its ORM. A new copy of the module
    `_thread` has no such patches.
    """
    spec = importlib.machinery.ModuleSpec("_thread", importlib.machinery.BuiltinImporter())
    unpatched = importlib.util.module_from_spec(spec)
    importlib.machinery.BuiltinImporter.exec_module(unpatched)
    made: list[asyncio.AbstractEventLoop] = []
    is_made = unpatched.allocate_lock()
    is_made.acquire()

    def run() -> None:
        # Here, because gevent ties a loop's selector to the thread that makes it.
        try:
            made.append(asyncio.new_event_loop())
        finally:
            is_made.release()
        made[0].run_forever()

    unpatched.start_new_thread(run, ())
    is_made.acquire()
    return made[0]
