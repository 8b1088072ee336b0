"""Moves the lines in which calls wait for a place among `concurrent_calls`, or for room under a short cap.

Each organization's line is in PostgreSQL. A process looks at it as soon as it has freed a place, and when a
cap's window closes. The look calls the first in line, and this process then tells them:

- A workflow's step waits between two attempts of an activity, which any worker can complete.
- An SDK call or a `@metered` activity waits where it is, and its own process keeps looking for it.

Workers also look at every line in rounds, which finds the places that a dead worker has left.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from temporalio.client import Client

from stepmeter.accounts.store import Store
from stepmeter.core import side_loop
from stepmeter.core.background import Background
from stepmeter.core.text import label
from stepmeter.db import rest, turns
from stepmeter.db.turns import Turn
from stepmeter.db.waiters import Waiter
from stepmeter.ledger.waiting import IDLE_LOOK_SECONDS, LOOK_SECONDS, log_failure, wake

_POLL_SECONDS = 0.1
"""How soon a call that waits in this process learns of a place that another process has freed."""
_WATCH_SECONDS = 2 * LOOK_SECONDS
"""A window that closes later than this is left to the workers' rounds."""
_MOST_PATIENCE_SECONDS = 30


@dataclass
class _Watch:
    """This process's interest in one organization's line."""

    until: float = 0
    is_due: asyncio.Event = field(default_factory=asyncio.Event)
    askers: dict[asyncio.Future[bool], str] = field(default_factory=dict)
    """Those who want to hear from the next look whether they are called, each with its step key."""

    def take(self, answers: Iterable[asyncio.Future[bool]]) -> Iterator[asyncio.Future[bool]]:
        """Takes some askers off the list, and yields those who still listen."""
        for answer in answers:
            del self.askers[answer]
            if not answer.cancelled():
                yield answer


class Line:
    """Any thread may use it. Its private methods run on the side loop, so they need no lock."""

    def __init__(self, store: Store, client: Client | None, background: Background) -> None:
        self._store, self._client, self._background = store, client, background
        self._namespace = label(client.namespace) if client else None
        self._watches: dict[str, _Watch] = {}
        # For how long room is kept for a call that does not come.
        self._patience_seconds = min(store.settings.hold_seconds, _MOST_PATIENCE_SECONDS)

    def nudge(self, organization_id: str) -> None:
        """Has an organization's line looked at soon, because there may be room now."""

        async def hurry() -> None:
            self._watch(organization_id).is_due.set()

        side_loop.start(hurry())

    async def park(self, turn: Turn, waiter: Waiter, seconds: float) -> bool:
        """Lists a workflow's step for this long, and returns whether it is its turn already."""

        async def parking() -> bool:
            await turns.join(self._store.database, turn, seconds, self._namespace, waiter)
            return await self._is_called(turn, at_once=True)

        return await asyncio.wrap_future(side_loop.start(parking()))

    async def wait(self, turn: Turn, can_wait: Callable[[], bool]) -> bool:
        """Waits here until it is a call's turn. Returns False if `can_wait` says no before that."""
        return await asyncio.wrap_future(side_loop.start(self._wait(turn, can_wait)))

    def leave(self, turn: Turn) -> None:
        """Takes a call that will not come to the guard out of the line."""

        async def leaving() -> None:
            self._background.start(self._leave(turn.payer["organization_id"], turn.step_key))

        side_loop.start(leaving())

    async def make_rounds(self) -> None:
        """Runs until it is cancelled. If no plan has a line, it ends once any earlier lines are empty."""
        has_lines = any(plan.takes_turns for plan in self._store.settings.plans.values())
        rest.mark_as_background()
        while True:
            try:
                looked_at, pause = time.monotonic(), LOOK_SECONDS if has_lines else 0
                lines = await turns.lines(self._store.database, self._namespace or "", pause)
                if not (lines or has_lines):
                    return
                for organization_id in lines or ():
                    self.nudge(organization_id)
                if lines is None:
                    await self._store.database.rest.pause_until_work(looked_at, IDLE_LOOK_SECONDS)
            except Exception as error:
                log_failure(error)
            await asyncio.sleep(LOOK_SECONDS)

    async def _wait(self, turn: Turn, can_wait: Callable[[], bool]) -> bool:
        is_called = False
        try:
            await turns.join(self._store.database, turn, self._patience_seconds)
            is_called = await self._is_called(turn, at_once=True)
            while not is_called and can_wait():
                is_called = await self._is_called(turn, at_once=False)
            return is_called
        finally:
            if not is_called:
                self.leave(turn)

    async def _leave(self, organization_id: str, step_key: str, waiter: Waiter | None = None) -> None:
        """Takes a call out of the line, and passes on any room that was kept for it."""
        await turns.leave(self._store.database, step_key, waiter)
        self._watch(organization_id).is_due.set()

    async def _is_called(self, turn: Turn, *, at_once: bool) -> bool:
        watch = self._watch(turn.payer["organization_id"])
        answer: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        watch.askers[answer] = turn.step_key
        if at_once:
            watch.is_due.set()
        return await answer

    def _watch(self, organization_id: str) -> _Watch:
        if organization_id not in self._watches:
            self._watches[organization_id] = _Watch()
            self._background.start(self._keep_looking(organization_id))
        watch = self._watches[organization_id]
        watch.until = time.monotonic() + _WATCH_SECONDS
        return watch

    async def _keep_looking(self, organization_id: str) -> None:
        """Looks one at a time, so that all who ask meanwhile share the next look."""
        watch = self._watches[organization_id]
        try:
            while True:
                watch.is_due.clear()
                pause = await self._look(organization_id, watch)
                if watch.askers:
                    pause = min(pause, _POLL_SECONDS)
                elif not watch.is_due.is_set() and time.monotonic() + pause > watch.until:
                    return
                with suppress(TimeoutError):
                    await asyncio.wait_for(watch.is_due.wait(), pause)
        finally:
            del self._watches[organization_id]
            for answer in watch.askers:
                answer.cancel()

    async def _look(self, organization_id: str, watch: _Watch) -> float:
        """Answers those who have asked, tells the workflows, and returns the seconds until the next look."""
        askers, store = dict(watch.askers), self._store
        pause = _POLL_SECONDS if askers else math.inf
        try:
            look = await turns.look(
                store.database,
                organization_id,
                self._namespace,
                askers.values(),
                store.rules,
                self._patience_seconds,
            )
        except Exception as error:
            log_failure(error)
            for answer in watch.take(askers):
                answer.set_exception(error)
            return pause
        for answer in watch.take(askers):
            answer.set_result(askers[answer] in look.called)
        for waiter in look.activities:
            self._background.start(self._tell(organization_id, waiter))
        return pause if look.seconds is None else min(pause, look.seconds)

    async def _tell(self, organization_id: str, waiter: Waiter) -> None:
        """If this fails, a look tells the step again once its patience has run out."""
        assert self._client is not None
        try:
            if not await wake(self._client, waiter):
                await self._leave(organization_id, waiter.step_key, waiter)
        except Exception as error:
            log_failure(error)
