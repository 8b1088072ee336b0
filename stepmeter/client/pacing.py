"""Hands out a batch of text a few words at a time, until the next batch is due.

Temporal bills each batch as a signal and as an update, so batches are few. Spreading them out costs nothing.
"""

import asyncio
import math
import re
import time
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import replace
from typing import NamedTuple

from stepmeter.core.results import StreamEvent

_TICK_SECONDS = 0.05
_REST_OF_WORD = re.compile(r"\S{0,20}(?!\S)")


class Arrival(NamedTuple):
    event: StreamEvent
    seconds: float = 0
    """The time over which its text is spread."""


async def paced(batches: AsyncGenerator[list[Arrival], None]) -> AsyncGenerator[StreamEvent, None]:
    """Text is never held back once a later event of its step has come, so a late reader does not wait."""
    backlog = _Backlog()
    async with aclosing(batches):
        upcoming = asyncio.ensure_future(anext(batches, None))
        try:
            while True:
                await asyncio.wait([upcoming], timeout=_TICK_SECONDS if backlog.held else None)
                if upcoming.done():
                    if (batch := upcoming.result()) is None:
                        return
                    upcoming = asyncio.ensure_future(anext(batches, None))
                    for event in backlog.add(batch):
                        yield event
                for event in backlog.due():
                    yield event
        finally:
            upcoming.cancel()
            await asyncio.gather(upcoming, return_exceptions=True)


class _Backlog:
    def __init__(self) -> None:
        self.held: dict[int, tuple[StreamEvent, float]] = {}
        """By step: the text that is still to be shown, and the time by which all of it must be."""

    def add(self, batch: list[Arrival]) -> Iterator[StreamEvent]:
        for event, seconds in batch:
            if event.step in self.held:
                yield self.held.pop(event.step)[0]
            if seconds:
                self.held[event.step] = event, time.monotonic() + seconds
            else:
                yield event

    def due(self) -> Iterator[StreamEvent]:
        for step, (event, until) in list(self.held.items()):
            share = _TICK_SECONDS / max(until - time.monotonic(), _TICK_SECONDS)
            cut = math.ceil(share * len(event.text))
            # Chinese and Japanese have no spaces, and are cut anywhere.
            cut = word.end() if (word := _REST_OF_WORD.match(event.text, cut)) else cut
            if rest := event.text[cut:]:
                self.held[step] = replace(event, text=rest), until
            else:
                del self.held[step]
            yield replace(event, text=event.text[:cut])
