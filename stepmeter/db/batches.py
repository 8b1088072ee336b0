"""Lets the calls of one routine that are waiting together share a statement, a lock and a flush.

A lone call leaves at once, and those that come while it is away leave together when it is back. The shared
lane waits for no lock: the calls of an organization that is busy move to a lane of their own, which does.

On a busy worker, waking PostgreSQL costs more than a call does. So while workflows' calls overlap, the shared
lane pauses between two statements, until a few have gathered.
"""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import psycopg

from stepmeter.core.background import Background
from stepmeter.db.slots import Slots

Send = Callable[[str, tuple[Any, ...]], Awaitable[Any]]

_MAX_CALLS = 100
_MAX_BYTES = 1_000_000
_PATIENCE_SECONDS = 0.05
"""How long the shared lane's calls wait for the statement before them."""
_GATHER_SECONDS = 0.02
_GATHERED_CALLS = 8
_BUSY_SECONDS = 0.25
"""For how long after two calls have overlapped the lane pauses."""
# The last is an operator's `statement_timeout`.
_LOCKED_OUT = (psycopg.errors.LockNotAvailable, psycopg.errors.DeadlockDetected, psycopg.errors.QueryCanceled)
_ENCODER = json.JSONEncoder(separators=(",", ":"))


@dataclass
class _Call:
    owner: str
    argument: str
    blob: bytes
    can_wait: bool
    reply: asyncio.Future[Any]


@dataclass
class _Lane:
    calls: list[_Call] = field(default_factory=list)
    runners: int = 0
    overtaking: asyncio.TimerHandle | None = None
    is_due: asyncio.Event = field(default_factory=asyncio.Event)


class Batches:
    def __init__(self, routine: str, rules: str, send: Send, lock_waits: Slots, tasks: Background) -> None:
        """`routine` is in `routines/batches.sql`. `lock_waits` bounds the statements that wait for a lock."""
        self._statement = f"SELECT stepmeter.{routine}(%s::jsonb, %b::bytea, %s::jsonb, %s::text)"
        self._rules, self._send, self._lock_waits, self._tasks = rules, send, lock_waits, tasks
        self._lanes: dict[tuple[asyncio.AbstractEventLoop, str | None], _Lane] = {}
        self._busy_until = 0.0

    def call(self, owner: str, argument: object, blob: bytes, *, can_wait: bool) -> asyncio.Future[Any]:
        """`owner` is the organization, if it is known. Cancelling the future drops a call not yet sent."""
        loop = asyncio.get_running_loop()
        call = _Call(owner, _ENCODER.encode([argument, len(blob)]), blob, can_wait, loop.create_future())
        self._queue(call, owner if (loop, owner) in self._lanes else None)
        return call.reply

    def _queue(self, call: _Call, awaited: str | None) -> None:
        loop = call.reply.get_loop()
        lane = self._lanes.get((loop, awaited)) or self._lanes.setdefault((loop, awaited), _Lane())
        lane.calls.append(call)
        if not call.can_wait or len(lane.calls) >= _GATHERED_CALLS:
            lane.is_due.set()
        if not lane.runners:
            self._start(lane, awaited)
        elif awaited is None and lane.overtaking is None:
            lane.overtaking = loop.call_later(_PATIENCE_SECONDS, self._start, lane, awaited)

    def _start(self, lane: _Lane, awaited: str | None) -> None:
        def leave(task: asyncio.Task[None]) -> None:
            lane.runners -= 1
            if lane.calls and not task.cancelled():  # They came as it ended.
                self._start(lane, awaited)
            elif not lane.runners:
                del self._lanes[task.get_loop(), awaited]

        lane.runners += 1
        self._tasks.start(self._run(lane, awaited)).add_done_callback(leave)

    async def _run(self, lane: _Lane, awaited: str | None) -> None:
        while lane.calls:
            async with nullcontext() if awaited is None else self._lock_waits:
                await self._exchange(calls := _take(lane), awaited)
            if awaited is None:
                await self._gather(lane, has_overlap=len(calls) + len(lane.calls) > 1)

    async def _gather(self, lane: _Lane, *, has_overlap: bool) -> None:
        if has_overlap:
            self._busy_until = time.monotonic() + _BUSY_SECONDS
        if time.monotonic() < self._busy_until and not lane.is_due.is_set():
            timer = asyncio.get_running_loop().call_later(_GATHER_SECONDS, lane.is_due.set)
            await lane.is_due.wait()
            timer.cancel()

    async def _exchange(self, calls: list[_Call], awaited: str | None) -> None:
        if not calls:
            return
        arguments, blob = ",".join(call.argument for call in calls), b"".join(call.blob for call in calls)
        try:
            replies = await self._send(self._statement, (f"[{arguments}]", blob, self._rules, awaited))
        except _LOCKED_OUT:
            replies = [{"busy": call.owner} for call in calls]
        except Exception as error:
            if len(calls) > 1 and not isinstance(error, TimeoutError) and not _is_outage(error):
                # One of them is at fault, and only that one fails.
                await asyncio.gather(*(self._exchange([call], awaited) for call in calls))
                return
            replies = [error] * len(calls)
        for call, reply in zip(calls, replies, strict=True):
            if call.reply.done():
                continue
            if isinstance(reply, Exception):
                call.reply.set_exception(reply)
            elif "busy" in reply:
                self._queue(call, reply["busy"])
            else:
                call.reply.set_result(reply)


def _take(lane: _Lane) -> list[_Call]:
    if lane.overtaking:
        lane.overtaking.cancel()
        lane.overtaking = None
    count = size = 0
    while count < min(len(lane.calls), _MAX_CALLS) and size < _MAX_BYTES:
        size += len(lane.calls[count].blob)
        count += 1
    taken, lane.calls = lane.calls[:count], lane.calls[count:]
    if not lane.calls:
        lane.is_due.clear()
    return [call for call in taken if not call.reply.done()]


def _is_outage(error: Exception) -> bool:
    return isinstance(error, psycopg.Error) and (error.sqlstate or "08").startswith(("08", "57P"))
