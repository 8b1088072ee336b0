"""Knows when this process last had real work for the database, so that its background loops can slow down."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from stepmeter.settings import Settings

_CHECK_SECONDS = 0.5
_is_background = ContextVar("stepmeter_is_background", default=False)


def mark_as_background() -> None:
    """From now on, what the current task asks of the database does not count as real work."""
    _is_background.set(True)


class Rest:
    """Its waits look at the clock and need no event, because any thread may do the work that ends them."""

    def __init__(self, settings: Settings) -> None:
        self._sleep_seconds = settings.database_sleep_seconds
        # By then the sweep has committed whatever the last call left in the journal.
        self._awake_seconds = settings.commit_after_seconds + 2 * settings.sweep_interval_seconds
        self._worked_at = time.monotonic()

    @contextmanager
    def working(self) -> Iterator[None]:
        """Goes around each use of the database. It notes the end, since only then can others see the work."""
        try:
            yield
        finally:
            if not _is_background.get():
                self._worked_at = time.monotonic()

    async def pause(self, seconds: float) -> None:
        """Waits between two looks at the database. While the database is left to sleep, it waits longer."""
        began = time.time()
        await asyncio.sleep(seconds)
        while self._lets_sleep(began):
            await asyncio.sleep(_CHECK_SECONDS)

    async def pause_until_work(self, since: float, most_seconds: float) -> None:
        """As `pause`, but it also ends once there has been real work after the monotonic time `since`."""
        began = time.time()
        while self._worked_at < since and (
            time.monotonic() - since < most_seconds or self._lets_sleep(began)
        ):
            await asyncio.sleep(_CHECK_SECONDS)

    def _lets_sleep(self, began: float) -> bool:
        """Each sleep ends at a multiple of its length, so that all processes wake the database together."""
        length = self._sleep_seconds
        is_quiet = time.monotonic() - self._worked_at > self._awake_seconds
        return bool(length) and is_quiet and time.time() // length == began // length
