"""Keeps calls from waiting for a database that is down, where the settings let them go ahead without it.

A server that refuses connections is no trouble, as every statement fails at once. One that hangs would cost
each call `database_timeout_seconds`. So a slow statement starts a probe, and while that gets no reply, the
database counts as down and calls do not ask it.
"""

import asyncio
import time
from collections.abc import Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

import psycopg

from stepmeter.core import side_loop
from stepmeter.core.background import Background
from stepmeter.core.errors import ConfigurationError, DatabaseUnavailable
from stepmeter.db.database import Database

T = TypeVar("T")

PATIENCE_SECONDS = 1.0
"""How long a statement may take before the probe starts, and how long the probe may take."""
_PROBE_SECONDS = 3
_PAUSE_SECONDS = 0.25
# It names the tables that every call needs, because a lock on one of them stops calls as an outage does.
_PROBE = "SELECT 1 FROM stepmeter.organizations, stepmeter.periods, stepmeter.journal LIMIT 0"


class Outage:
    def __init__(self, database: Database, *, is_allowed: bool) -> None:
        self.is_allowed = is_allowed
        """Whether calls go ahead while the database is down."""
        self._database, self._tasks = database, Background()
        self._probing: Future[None] | None = None
        self._probing_since = 0.0

    def close(self) -> None:
        if self._probing:
            self._probing.cancel()

    def excuses(self, error: BaseException) -> bool:
        """Whether a call goes ahead after this error. A refused login or a missing table is an outage too."""
        is_ours = isinstance(error, DatabaseUnavailable | ConfigurationError) and not error.non_retryable
        return self.is_allowed and (is_ours or isinstance(error, psycopg.Error))

    async def unless_down(self, work: Coroutine[Any, Any, T]) -> T | None:
        """As `promptly`, but it returns None if it meets an outage in which calls go ahead."""
        try:
            return await self.promptly(work)
        except Exception as error:
            if not self.excuses(error):
                raise
        return None

    async def promptly(self, work: Coroutine[Any, Any, T], *, is_urgent: bool = False) -> T:
        """Awaits statements on a call's path. If outages are allowed, it soon raises `DatabaseUnavailable`.

        With `is_urgent` it does so under any setting, and even if the database is only slow or holds a lock.
        """
        if not (self.is_allowed or is_urgent):
            return await work
        if self._is_down():
            work.close()
            raise _no_reply()
        task = self._tasks.start(work)
        try:
            await asyncio.wait([task], timeout=PATIENCE_SECONDS)
            while not task.done():
                self._start_probe()
                await asyncio.wait([task], timeout=PATIENCE_SECONDS)
                if not task.done() and (is_urgent or self._is_down()):
                    raise _no_reply()
            return task.result()
        finally:
            task.cancel()

    def _is_probing(self) -> bool:
        return self._probing is not None and not self._probing.done()

    def _is_down(self) -> bool:
        return self._is_probing() and time.monotonic() - self._probing_since >= PATIENCE_SECONDS

    def _start_probe(self) -> None:
        if not self._is_probing():
            # On the side loop, because the caller's own may end with its call.
            self._probing_since, self._probing = time.monotonic(), side_loop.start(self._probe())

    async def _probe(self) -> None:
        """Returns once the database has replied."""
        while True:
            with suppress(Exception):
                await asyncio.wait_for(self._database.call(_PROBE), _PROBE_SECONDS)
                return
            await asyncio.sleep(_PAUSE_SECONDS)


def _no_reply() -> DatabaseUnavailable:
    return DatabaseUnavailable(
        "PostgreSQL has not replied in time. Check that it is running.", retryable=True
    )
