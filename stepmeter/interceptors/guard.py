"""Stands before every metered activity: no provider is called unless the ledger has admitted the attempt."""

import asyncio
import base64
import json
import time
from contextlib import nullcontext, suppress
from datetime import timedelta
from typing import Any

from temporalio import activity, worker
from temporalio.common import RawValue

from stepmeter.activities.context import WorkerContext, current_attempt, every, heartbeating, step_key
from stepmeter.core import wire
from stepmeter.core.background import to_the_end
from stepmeter.core.errors import InvalidRequest, ProviderError, QuotaExceeded, StepmeterError
from stepmeter.core.metered import metering_of
from stepmeter.core.text import quoted
from stepmeter.core.wire import Outcome, Step
from stepmeter.db import steps
from stepmeter.interceptors.delivery import deliver
from stepmeter.ledger import admission, quotes
from stepmeter.ledger.admission import Attempt

_REST_SECONDS = {"rate_limit": 60, "auth": 600, "out_of_money": 600}


class GuardInterceptor(worker.ActivityInboundInterceptor):
    def __init__(self, next: worker.ActivityInboundInterceptor, context: WorkerContext) -> None:
        super().__init__(next)
        self._context = context
        self._ledger = context.ledger

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        attempt = self._attempt(input)
        if attempt is None:
            return await super().execute_activity(input)
        # A user's own activity does its own heartbeating, and its details must not be overwritten.
        with heartbeating() if attempt.call.request else nullcontext():
            outcome = await self._admit(attempt) or await self._call(attempt, input)
        return deliver(self._context, attempt, outcome)

    def _attempt(self, input: worker.ExecuteActivityInput) -> Attempt | None:
        name, step = activity.info().activity_type, None
        if name in (wire.LLM, wire.EMBED):
            assert isinstance(input.args[0], RawValue)
            step = wire.unpack(input.args[0])
            external = self._context.has_external_storage
            call = quotes.provider_call(self._ledger, name, step, has_external_storage=external)
        elif metering := metering_of(input.fn):
            step = _step_in_header(input, name)
            call = quotes.own_call(self._ledger.settings, metering, name)
        return None if step is None else Attempt(step, step_key(step), call)

    async def _admit(self, attempt: Attempt) -> Outcome | None:
        started = time.perf_counter()
        try:
            if not self._ledger.may_hold:
                return await admission.admit(self._ledger, attempt)
            pending = self._ledger.background.start(admission.admit(self._ledger, attempt))
            try:
                return await asyncio.shield(pending)
            except asyncio.CancelledError:
                # The statement is on its way, and may yet take a hold.
                await to_the_end(asyncio.wait([pending]))
                await self._release(attempt)
                raise
        except QuotaExceeded as refusal:
            self._context.metrics.refusal(refusal.budget)
            raise
        finally:
            self._context.metrics.guard_latency.record(timedelta(seconds=time.perf_counter() - started))

    async def _call(self, attempt: Attempt, input: worker.ExecuteActivityInput) -> Outcome:
        current_attempt.set(attempt)
        ledger, seconds = self._ledger, self._ledger.settings.hold_seconds

        def extend() -> None:
            ledger.background.start(steps.extend_hold(ledger.database, attempt.step_key, attempt.id, seconds))

        try:
            with every(seconds / 4, extend) if attempt.holds else nullcontext():
                outcome: Outcome = await super().execute_activity(input)
                return outcome
        except BaseException as error:
            await self._release(attempt)
            if isinstance(error, ProviderError) and (retry := await self._rest_key(attempt, error)):
                raise retry from None
            raise

    async def _release(self, attempt: Attempt) -> None:
        if attempt.holds:
            with suppress(StepmeterError):  # Then the hold expires.
                await to_the_end(steps.release_hold(self._ledger.database, attempt.step_key, attempt.id))

    async def _rest_key(self, attempt: Attempt, error: ProviderError) -> ProviderError | None:
        """Rests a pool key that failed. If another can take over, returns the error as one to retry now."""
        credential = attempt.credential
        if credential is None or credential["source"] != "LOAD_BALANCED" or error.kind not in _REST_SECONDS:
            return None
        asked = error.next_retry_delay
        seconds = asked.total_seconds() if asked else _REST_SECONDS[error.kind]
        sealed = base64.b64decode(credential["sealed_key"])
        with suppress(StepmeterError):
            await steps.rest_credential(self._ledger.database, credential["id"], sealed, seconds)
        if not credential["spares"]:
            return None
        soon = timedelta(milliseconds=10)
        return ProviderError(error.message, error.details[0], retryable=True, retry_after=soon)


def _step_in_header(input: worker.ExecuteActivityInput, name: str) -> Step:
    if wire.STEP_HEADER not in input.headers:
        raise InvalidRequest(
            f"The metered activity {quoted(name)} was started without a payer. Start it from a workflow "
            "whose worker has the plugin and imports the activity's module."
        )
    step: Step = json.loads(input.headers[wire.STEP_HEADER].data)
    return step
