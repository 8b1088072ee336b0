"""One SDK call: it follows the reply on its way to the SDK, and tells the ledger's attempt how it ended."""

import asyncio
import os
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress

from stepmeter.core import side_loop
from stepmeter.core.errors import InvalidRequest, ProviderError
from stepmeter.integrations.endpoints import ModelCall
from stepmeter.integrations.replies import WholeReply, is_only_usage, without_key
from stepmeter.ledger.attempt import Attempt, Ending, Failed, Released, Stopped
from stepmeter.ledger.step import Answer, Charge
from stepmeter.providers.failures import Fault
from stepmeter.providers.keys import scrubbed
from stepmeter.providers.reader import http_error
from stepmeter.providers.target import Target

LONGEST_UNREAD_SECONDS = 600.0
"""After a `break` the SDKs leave a stream open. If nothing closes or collects it, only silence tells."""


class Call:
    def __init__(
        self, attempt: Attempt, asked: ModelCall, target: Target, free_key: Callable[[], None] | None
    ) -> None:
        """A call has `free_key` if its answer is kept for the activity's retry."""
        self.attempt, self.asked, self.target = attempt, asked, target
        self.reader = attempt.reader = asked.reader(target)
        attempt.answers_in_one_piece = not asked.is_streamed
        self.headers: dict[str, str] = {}
        """Of the reply, for the SDK, which gets the body decoded and perhaps changed."""
        self.adds_usage = False
        """Whether the request is sent with an option that makes its stream count tokens."""
        self.is_second_try = False
        """Whether it is sent again without that option, which the host may have refused."""
        self._free_key = free_key
        self._events = self.reader.framing()
        self._handed_on: list[bytes] = []
        self._opener: Callable[[], asyncio.Task[object] | None] = lambda: None
        """A weak reference, because a task that returns the stream would keep it from being collected."""
        self._unread_since: float | None = None
        self._process = os.getpid()
        """The process that reads the reply. A forked one has a copy of the stream, and may just drop it."""
        self._is_abandoned = False
        self._has_ended_in_error: bool | None = None

    def take_headers(self, headers: Mapping[str, str]) -> None:
        dropped = {"content-encoding", "content-length", "transfer-encoding"}
        if self.attempt.admission.saved_key:
            # The client would follow a redirect with the platform's key, and share a cookie with everyone.
            dropped |= {"location", "set-cookie"}
        self.reader.note_headers(headers)
        self._events = self.reader.framing()
        self.headers = {name: value for name, value in headers.items() if name not in dropped}

    def take_whole(self, status: int, body: bytes) -> Ending:
        if status >= 300:
            return Failed(http_error(self.target, status, self.headers, body))
        self.reader.feed(body)
        self._handed_on.append(body)
        return self.ending()

    def whole_reply(self, status: int, body: bytes) -> WholeReply:
        """What the SDK gets, once the call is settled."""
        result, key = self.attempt.settled.result(), self.target.key
        if isinstance(result, Released) and isinstance(result.error, ProviderError):
            headers = {name: scrubbed(value, key) for name, value in self.headers.items()}
            # botocore tells an error's class from this, and a Bedrock key shares words with it.
            headers |= {name: value for name, value in self.headers.items() if name == "x-amzn-errortype"}
            if result.has_spare_key:
                headers |= {"x-should-retry": "true", "retry-after-ms": "10"}
            return WholeReply(status, headers, without_key(body, key))
        # If an earlier attempt got there first, its answer is the one that was charged.
        earlier = result.answer.content if isinstance(result, Charge) and not result.is_new else None
        return WholeReply(status, self.headers, WholeReply.kept(earlier).body if earlier else body)

    def open_stream(self) -> None:
        """From now on the call lasts until its stream is read to the end, closed, collected or too old."""
        with suppress(RuntimeError):  # A blocking caller has no task.
            if task := asyncio.current_task():
                self._opener = weakref.ref(task)
        self._unread_since = time.monotonic()
        watching = side_loop.repeat(LONGEST_UNREAD_SECONDS / 10, self._abandon_if_too_old)
        self.attempt.settled.add_done_callback(lambda _: watching.cancel())

    def note_reading(self) -> None:
        """The stream's reader asks for more."""
        if self._is_abandoned:
            raise InvalidRequest(
                "This stream has been charged as stopped, because it lay unread for "
                f"{LONGEST_UNREAD_SECONDS:g} seconds, or until its activity or its `Stepmeter` ended. Read a "
                "stream to its end before then."
            )
        self._unread_since, self._process = None, os.getpid()

    def take_chunk(self, chunk: bytes) -> Iterator[bytes]:
        """Yields what the SDK gets of each event that the chunk completes."""
        for event in self._events.split(chunk):
            handed_on = self._take_event(event)
            self._unread_since = time.monotonic()
            yield handed_on
            self.note_reading()

    def take_rest(self) -> bytes:
        """What followed a stream's last blank line: all of it, if the host has ignored `stream`."""
        rest = bytes(self._events.rest)
        rest = rest and self._take_event(rest)
        has_failed = rest and isinstance(self.reader.outcome(), ProviderError)
        return self._without_key(rest) if has_failed else rest

    def _take_event(self, event: bytes) -> bytes:
        self.reader.feed(event)
        if self.reader.has_ended and self._has_ended_in_error is None:
            # Asked once, because it puts the whole answer together, and any number of events may follow.
            self._has_ended_in_error = isinstance(self.reader.outcome(), ProviderError)
        if self._has_ended_in_error or self.reader.has_failed:
            return self._without_key(event)
        if self.adds_usage and is_only_usage(event):
            return b""  # The caller did not ask for it, and `chunk.choices[0]` would fail.
        if self._free_key:
            self._handed_on.append(event)
        return event

    def _without_key(self, event: bytes) -> bytes:
        """Amazon's frames have checksums. They come only once a key is accepted, and never quote it."""
        return without_key(event, self.target.key) if self.reader.framing.is_text else event

    def ending(self, broken_by: Exception | None = None) -> Ending:
        """How the call has ended, for when no more bytes will come."""
        if broken_by:
            name = type(broken_by).__name__
            self.reader.broke(Fault(name, "timeout" if "Timeout" in name else "connection"))
        measurement = self.reader.outcome(lambda: self.asked.most_tokens(self.asked.provider))
        if isinstance(measurement, ProviderError):
            return Failed(measurement)
        kept = WholeReply(200, self.headers, b"".join(self._handed_on)).to_keep() if self._free_key else None
        return self.attempt.answered(
            kept, measurement, is_uncounted=self.asked.lacks_usage and not self.adds_usage
        )

    async def end(self, ending: Ending) -> None:
        await side_loop.on_asyncio(self.attempt.end(self._noted(ending)))

    async def wait_until_settled(self) -> None:
        async def waiting() -> None:
            await asyncio.wrap_future(self.attempt.settled)

        if self.attempt.has_ended and not self.attempt.settled.done():
            await side_loop.on_asyncio(waiting())

    def end_soon(self, ending: Ending) -> Future[Charge | Released]:
        return self.attempt.end_soon(self._noted(ending))

    def _noted(self, ending: Ending) -> Ending:
        consumed = ending.measurement if isinstance(ending, Answer) else getattr(ending, "so_far", None)
        if self.asked.is_alias and consumed and consumed.response_model:
            self.attempt.book_under(consumed.response_model)
        is_free = isinstance(ending, Failed) or ending == Stopped(None)
        if is_free and self._free_key and not self.attempt.has_ended:
            self._free_key()
        return ending

    def stop(self) -> None:
        """The caller has gone."""
        if not self.attempt.has_ended and self._process == os.getpid():
            self.end_soon(self.attempt.stopped())

    def abandon(self) -> None:
        """Stops a stream that nobody is reading. The rest would be free, so it can no longer be read."""
        if self._unread_since is not None and not self.attempt.has_ended:
            self._is_abandoned = True
            self.stop()

    def abandon_with_activity(self) -> None:
        """A stream that has not begun, or that another running task has opened, may yet be read."""
        opener = self._opener()
        is_in_use = opener is not None and opener is not asyncio.current_task() and not opener.done()
        if not is_in_use and self.reader.has_begun:
            self.abandon()

    def _abandon_if_too_old(self) -> None:
        since = self._unread_since
        if since is not None and time.monotonic() - since > LONGEST_UNREAD_SECONDS:
            self.abandon()
