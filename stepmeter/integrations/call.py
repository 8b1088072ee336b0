"""One SDK call in the ledger: admitted, then ended exactly once, by whoever first knows how it went."""

import asyncio
import logging
import threading
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from dataclasses import replace

from stepmeter.core.errors import ProviderError, StepmeterError
from stepmeter.core.text import digest
from stepmeter.integrations import side_loop
from stepmeter.integrations.endpoints import ModelCall
from stepmeter.integrations.replies import WholeReply, is_only_usage, without_key
from stepmeter.integrations.scope import Scope
from stepmeter.ledger.admission import Guard
from stepmeter.ledger.quotes import final_price
from stepmeter.ledger.step import Admission, Answer, Charge, Request
from stepmeter.providers.failures import Fault
from stepmeter.providers.keys import scrubbed
from stepmeter.providers.reader import ReplyReader, http_error
from stepmeter.providers.target import Target

_logger = logging.getLogger(__name__)

IDLE_SECONDS = 5.0
"""After a `break` the SDKs leave a stream open. Outside an activity, only its reader's silence tells."""

Verdict = Answer | BaseException


class Call:
    admission: Admission
    target: Target
    reader: ReplyReader

    def __init__(
        self, guard: Guard, request: Request, asked: ModelCall, scope: Scope | None, *, keeps: bool
    ) -> None:
        self.asked, self.scope = asked, scope
        self.settled: Future[Charge | bool] = Future()
        """The charge, or else whether the customer has another key to try."""
        self.settled.set_running_or_notify_cancel()
        self.headers: dict[str, str] = {}
        """Of the reply, for the SDK, which gets the body decoded and perhaps changed."""
        self.unread_since: float | None = None
        self._guard, self._request, self._keeps = guard, request, keeps
        self._ending = threading.Lock()
        self._handed_on: list[bytes] = []
        self._advance: Future[Charge] | None = None
        """For the text that a reader had when it fell silent."""

    @property
    def has_ended(self) -> bool:
        return self._ending.locked()

    @property
    def has_begun(self) -> bool:
        """Whether a stream has brought its first token, or an answer that has no text."""
        return bool(self.reader.streamed_bytes) or self.reader.is_whole

    async def admit(self, own_key: str | None) -> WholeReply | None:
        """Returns the reply that an earlier attempt paid for, if any. `own_key` is the caller's."""
        try:
            admitted = await self._guard.admit(self._request)
        except BaseException as error:
            self._free_key()
            if self.scope and isinstance(error, StepmeterError) and error.non_retryable:
                self.scope.refuse(error)
            raise
        if self.scope:
            self.scope.refusal = None
        if isinstance(admitted, Charge):
            return WholeReply.kept(admitted.answer.content or {})
        asked, config = self.asked, self._guard.store.settings.providers[self.asked.provider]
        key = admitted.key if admitted.saved_key else own_key
        self.admission = admitted
        self.target = Target(asked.provider, config, asked.model, admitted.provider_type, key)
        self.reader = ReplyReader(asked.api, self.target)
        if admitted.hold_id or (asked.is_streamed and not self.scope):
            side_loop.start(self._watch())
        return None

    def take_headers(self, headers: Mapping[str, str]) -> None:
        dropped = {"content-encoding", "content-length", "transfer-encoding"}
        if self.admission.saved_key:
            # The client would follow a redirect with the platform's key, and share a cookie with everyone.
            dropped |= {"location", "set-cookie"}
        self.reader.note_headers(headers)
        self.headers = {name: value for name, value in headers.items() if name not in dropped}

    def take_whole(self, status: int, body: bytes) -> Verdict:
        if status >= 300:
            return http_error(self.target, status, self.headers, body)
        self.reader.feed(body)
        self._handed_on.append(body)
        return self.verdict()

    def whole_reply(self, status: int, body: bytes) -> WholeReply:
        """What the SDK gets, once the call is settled."""
        outcome, key = self.settled.result(), self.target.key
        if isinstance(outcome, Charge):
            # If an earlier attempt got there first, its answer is the one that was charged.
            earlier = None if outcome.is_new else outcome.answer.content
            return WholeReply(status, self.headers, WholeReply.kept(earlier).body if earlier else body)
        headers = {name: scrubbed(value, key) for name, value in self.headers.items()}
        if outcome:
            headers |= {"x-should-retry": "true", "retry-after-ms": "10"}
        return WholeReply(status, headers, without_key(body, key))

    def take_event(self, event: bytes) -> bytes:
        """Returns what the SDK gets of it."""
        self.reader.feed(event)
        if self.reader.has_ended and isinstance(self.reader.outcome(), ProviderError):
            return without_key(event, self.target.key)
        if self.asked.lacks_usage and is_only_usage(event):
            return b""  # The caller did not ask for it, and `chunk.choices[0]` would fail.
        if self._keeps:
            self._handed_on.append(event)
        return event

    def take_rest(self, rest: bytes) -> bytes:
        """What followed a stream's last blank line: all of it, if the host has ignored `stream`."""
        rest = rest and self.take_event(rest)
        has_failed = rest and isinstance(self.reader.outcome(), ProviderError)
        return without_key(rest, self.target.key) if has_failed else rest

    def verdict(self, broken_by: Exception | None = None) -> Verdict:
        """For when no more bytes will come."""
        if broken_by:
            name = type(broken_by).__name__
            self.reader.broke(Fault(name, "timeout" if "Timeout" in name else "connection"))
        outcome = self.reader.outcome()
        if isinstance(outcome, ProviderError):
            return outcome
        kept = WholeReply(200, self.headers, b"".join(self._handed_on)).to_keep() if self._keeps else None
        return Answer(kept, self.admission.elapsed_ms(), outcome)

    def leave(self) -> None:
        """The caller has gone. That is charged after a stream's first token, and free before it."""
        if not self.has_ended:
            self._end(self._so_far())

    def _so_far(self) -> Verdict:
        if not self.has_begun:
            return asyncio.CancelledError()
        outcome = self.reader.outcome() if self.reader.is_whole else None
        if isinstance(outcome, ProviderError):
            return outcome
        if outcome and outcome.usage.total_tokens is not None:
            return Answer(None, self.admission.elapsed_ms(), outcome)
        return Answer(None, self.admission.elapsed_ms(), unfinished_bytes=self.reader.streamed_bytes)

    def _end(self, verdict: Verdict) -> None:
        """Settles the call on the side loop, unless it has been ended. Safe on any thread."""
        if self._ending.acquire(blocking=False):
            side_loop.start(self._settle(verdict))

    async def finish(self, verdict: Verdict) -> None:
        """Ends the call and waits. An answer is charged on this loop, as changing threads costs time."""
        if isinstance(verdict, Answer) and self._ending.acquire(blocking=False):
            try:
                await self._settle(verdict)
            except BaseException:
                # Cancelled, and this loop may be ending. A second try does no harm: a key is charged once.
                side_loop.start(self._settle(verdict))
                raise
        else:
            self._end(verdict)
            await asyncio.wrap_future(self.settled)

    def finish_blocking(self, verdict: Verdict) -> None:
        self._end(verdict)
        self.settled.result()

    async def _settle(self, verdict: Verdict) -> None:
        outcome: Charge | bool = False
        try:
            is_unfinished = isinstance(verdict, Answer) and verdict.unfinished_bytes is not None
            if is_unfinished and self.scope and await self.scope.is_interrupted():
                verdict = asyncio.CancelledError()
            if isinstance(verdict, Answer):
                outcome = await self._charge(verdict)
                if outcome.unrecorded and not side_loop.is_current():
                    side_loop.start(self._guard.journal.late.keep(outcome.unrecorded))
            else:
                self._free_key()
                outcome = await self._guard.release(self.admission, verdict)
        except Exception:
            _logger.exception("Step %s could not be settled.", self._request.step_key)
        self.settled.set_result(outcome)

    async def _charge(self, answer: Answer) -> Charge:
        """After an advance, only what the rest of the answer adds to its price, as an entry of its own."""
        admission, journal = self.admission, self._guard.journal
        if self._advance is None:
            return await journal.charge(admission, answer)
        advance = await asyncio.shield(asyncio.wrap_future(self._advance))
        rest = final_price(journal.store.settings, admission.quote, answer)[0] - advance.receipt["credits"]
        if rest <= 0 or admission.provider_type != "SYSTEM":
            return advance
        request = replace(self._request, step_key=digest(self._request.step_key, "rest"))
        quote = replace(admission.quote, request=request, credits=rest)
        return await journal.charge(replace(admission, quote=quote), answer)

    def _free_key(self) -> None:
        if self.scope:
            self.scope.free_key(self._request.step_key)

    async def _watch(self) -> None:
        settled = asyncio.wrap_future(self.settled)
        with self._guard.holding(self.admission):
            while not settled.done():
                await asyncio.wait([settled], timeout=IDLE_SECONDS / 5)
                since = self.unread_since
                is_idle = since and not self.scope and time.monotonic() - since > IDLE_SECONDS
                if is_idle and not self.has_ended and isinstance(so_far := self._so_far(), Answer):
                    self._advance = side_loop.start(self._guard.journal.charge(self.admission, so_far))
                    return


def leave_streams(calls: Iterable[Call]) -> list[Future[Charge | bool]]:
    """Charges the streams that were left open after a token. Returns the settlements to wait for."""
    calls = list(calls)
    for call in calls:
        if call.has_begun:
            call.leave()
    return [call.settled for call in calls if call.has_ended]
