"""One attempt at a call, from the guard's leave to its end. Steps, `@metered` and SDK calls all use it.

The code that makes the call only reports what it saw, as an `Ending`. The attempt decides what that costs:

    Answer    charged, unless nobody can receive it: the caller has timed out or left, or its history is full
    Stopped   charged for what had come, if the caller chose to stop after the first token
    Failed    free

What the provider has answered without anyone being charged is noted for the provider report.
"""

import asyncio
import logging
import math
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from stepmeter.core import side_loop
from stepmeter.core.errors import InvalidRequest, ProviderError, StepmeterError
from stepmeter.core.isolation import failing_alone
from stepmeter.core.wire import AnswerJson
from stepmeter.ledger import quotes, refusals
from stepmeter.ledger.admission import Guard
from stepmeter.ledger.step import Admission, Answer, Charge
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.target import Measurement

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stopped:
    """The call was cancelled, or its stream was left, before its end."""

    so_far: Measurement | None = None
    """What a stream had consumed. It is None before the first token."""


@dataclass(frozen=True)
class Failed:
    error: BaseException


Ending = Answer | Stopped | Failed
WaitingPlace = Literal["activity", "workflow"]


@dataclass(frozen=True)
class Released:
    """The attempt has ended free of charge, and its hold is gone."""

    error: BaseException
    has_spare_key: bool = False
    """Whether the customer has another key that could take over now."""


class Caller:
    """Whoever waits for an attempt's answer. This plain one is outside Temporal, so nothing times it out."""

    waits_in: ClassVar[WaitingPlace | None] = None
    """Where its call waits its turn. With nowhere to wait, the call is refused."""

    def asked_at(self) -> float:
        """Its place in a line, in seconds since 1970."""
        return time.time()

    def can_wait(self) -> bool:
        """Whether its call is to go on waiting in the activity."""
        return False

    def seconds_left(self) -> float:
        """How long the caller can wait for the charge and still deliver the answer."""
        return math.inf

    async def has_timed_out(self) -> bool:
        """Whether an answer that comes now would reach nobody."""
        return False

    def has_left(self) -> bool:
        """Whether it was cancelled, and has ended without waiting for the calls that it had begun."""
        return False

    async def chose_to_stop(self) -> bool:
        """Whether a stop was the caller's own doing, and not that of a timeout or a worker's shutdown."""
        return True


class Attempt:
    """It keeps its hold until it ends, and it ends once: the first ending that is reported counts."""

    def __init__(self, guard: Guard, admission: Admission, caller: Caller) -> None:
        self.admission = admission
        self.settled: Future[Charge | Released] = Future()
        self.settled.set_running_or_notify_cancel()
        self.reader: ReplyReader | None = None
        """Whoever streams the call sets this, so that what came before a timeout can be counted."""
        self.answers_in_one_piece = False
        """Whoever makes a call sets this if it is no stream, and can go on after a cancellation."""
        self._guard, self._caller = guard, caller
        self._ending = threading.Lock()
        if admission.hold_id:
            seconds = guard.store.settings.hold_seconds / 4
            holding = side_loop.repeat(seconds, lambda: guard.extend_hold(admission))
            self.settled.add_done_callback(lambda _: holding.cancel())

    @property
    def has_ended(self) -> bool:
        return self._ending.locked()

    def book_under(self, model: str) -> None:
        """For a call that was admitted under an alias, once the reply has named the model behind it."""
        if not self.has_ended:
            quote = quotes.behind_alias(self._guard.store.settings, self.admission.quote, model)
            self.admission = replace(self.admission, quote=quote)

    def answered(
        self, content: AnswerJson | None, measurement: Measurement, *, is_uncounted: bool = False
    ) -> Answer:
        """`is_uncounted` says that the host could not be asked to count a stream's tokens.

        They are then estimated, or a caller would get a lower price by streaming from that host.
        """
        if is_uncounted and measurement.usage.total_tokens is None:
            measurement = self.stopped().so_far or measurement
        return Answer(content, self.admission.elapsed_ms(), measurement)

    def stopped(self) -> Stopped:
        """The ending of a call that is stopped at what its reader, if it has one, has seen."""
        return Stopped(self.reader.so_far(quotes.most_tokens(self.admission.quote)) if self.reader else None)

    async def end(self, ending: Ending) -> Charge | Released:
        """Ends the attempt, and waits for the result. The ending stands even if the waiter is cancelled."""
        if not self._ending.acquire(blocking=False):
            return await asyncio.wrap_future(self.settled)
        try:
            await self._settle(ending)
        except asyncio.CancelledError:
            # This loop may be closing. A second try does no harm, because a key is charged once.
            side_loop.start(self._settle(ending))
            raise
        return self.settled.result()

    def end_soon(self, ending: Ending) -> Future[Charge | Released]:
        """The same for blocking code and for the garbage collector, on any thread."""
        if self._ending.acquire(blocking=False):
            side_loop.start(self._settle(ending))
        return self.settled

    async def _settle(self, ending: Ending) -> None:
        try:
            result = await self._charge_or_release(ending)
        except Exception as error:
            is_retried = isinstance(error, StepmeterError) and not error.non_retryable
            if not (is_retried or isinstance(error, InvalidRequest)):
                _logger.exception("Step %s could not be charged.", self.admission.request.step_key)
            result = await self._release(error)
        self.settled.set_result(result)

    async def _charge_or_release(self, ending: Ending) -> Charge | Released:
        match ending:
            case Answer():
                is_unwanted = self.answers_in_one_piece and self._caller.has_left()
                if is_unwanted or await self._caller.has_timed_out():
                    await self._guard.journal.note_uncharged(self.admission, ending)
                    return await self._release(refusals.given_up())
                return await self._charge(ending)
            case Stopped(so_far):
                stop = asyncio.CancelledError()
                if so_far is None:
                    return await self._release(stop)
                part = Answer(None, self.admission.elapsed_ms(), so_far)
                if await self._caller.chose_to_stop():
                    return await self._charge(part, stop)
                await self._guard.journal.note_uncharged(self.admission, part)
                return await self._release(stop)
            case Failed(error):
                if isinstance(error, ProviderError) and error.kind == "timeout":
                    self._guard.background.start(self._note_unfinished_stream())
                return await self._release(error)

    async def _note_unfinished_stream(self) -> None:
        """The provider bills what it had sent. Nobody waits for this, as the caller's time is nearly up."""
        if self.reader and self.reader.has_begun:
            part = self.reader.consumed(quotes.most_tokens(self.admission.quote))
            await self._guard.journal.note_uncharged(self.admission, Answer(None, None, part))

    async def _charge(self, answer: Answer, stop: BaseException | None = None) -> Charge:
        charge = await self._guard.journal.charge(self.admission, answer, self._caller.seconds_left())
        self._guard.metrics.call(self.admission, stop)
        return charge

    async def _release(self, error: BaseException) -> Released:
        self._guard.metrics.call(self.admission, error)
        with failing_alone(f"free the hold of step {self.admission.request.step_key}, so it will expire"):
            return Released(error, await self._guard.release(self.admission, error))
        return Released(error)
