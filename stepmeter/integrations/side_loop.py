"""An event loop on a thread of its own, for blocking callers and for work that must outlive its caller's."""

import asyncio
import os
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from contextvars import Context
from typing import Any, TypeVar

T = TypeVar("T")

_THREAD = "stepmeter-sdk-calls"
# By process, because a forked one inherits the loop but not its thread.
_loops: dict[int, asyncio.AbstractEventLoop] = {}
_starting = threading.RLock()


def start(work: Coroutine[Any, Any, T]) -> Future[T]:
    with _starting:
        if (loop := _loops.get(os.getpid())) is None:
            loop = _loops[os.getpid()] = asyncio.new_event_loop()
            threading.Thread(target=loop.run_forever, name=_THREAD, daemon=True).start()
    return Context().run(lambda: asyncio.run_coroutine_threadsafe(work, loop))


def is_current() -> bool:
    return threading.current_thread().name == _THREAD
