"""Runs an `llm_step`, an `embed_step` or a `@metered` activity as one of the ledger's attempts."""

import asyncio
import base64
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import Any

from temporalio import activity, worker

from stepmeter.activities.caller import ActivityCaller, StepCaller
from stepmeter.activities.calls import StreamStopped
from stepmeter.activities.context import current_attempt, heartbeating
from stepmeter.activities.requests import Requests
from stepmeter.core import patches, wire
from stepmeter.core.background import to_the_end
from stepmeter.core.errors import DatabaseUnavailable, ProviderError, StepmeterError
from stepmeter.core.metered import metering_of
from stepmeter.integrations.reported import Reported, call_reporting, reporting_to
from stepmeter.integrations.spending import measurement_of
from stepmeter.interceptors import tracing
from stepmeter.interceptors.delivery import deliver
from stepmeter.ledger.attempt import Attempt, Caller, Ending, Failed, Released
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.step import Answer, Charge, OwnCall, Request

_SOON = timedelta(milliseconds=10)
_MOST_TURNED_AWAY = 10_000
_turned_away: dict[tuple[str | None, str], int] = {}
_COMPLETES_LATER = (
    "This `@metered` activity was guarded but not charged, as its result will pass no worker. Call "
    "`meter.usage.track_usage` where it is completed."
)


@dataclass
class StepInterceptor(worker.ActivityInboundInterceptor):
    next: worker.ActivityInboundInterceptor
    ledger: Ledger
    requests: Requests
    is_searchable: bool

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        client = self.requests.client
        step: wire.Step | None
        if activity.info().activity_type in (wire.LLM, wire.EMBED):
            with heartbeating():
                step, request = await self.requests.of_call(input.args[0])
                charge = await self._charge(request, StepCaller(client, step, retry_delivers=True), input)
        elif metering := metering_of(input.fn):
            # A user's own activity does its own heartbeating, and its details must not be overwritten.
            step, request = await self.requests.of_own(input, metering)
            charge = await self._charge(request, ActivityCaller(client, retry_delivers=True), input)
        else:
            return await self.next.execute_activity(input)
        return deliver(charge, step, client.data_converter.external_storage, is_searchable=self.is_searchable)

    async def _charge(self, request: Request, caller: Caller, input: worker.ExecuteActivityInput) -> Charge:
        try:
            # Until a user's own activity begins, as while it waits its turn, it cannot heartbeat for itself.
            is_own = isinstance(request.content, OwnCall)
            with heartbeating(*activity.info().heartbeat_details) if is_own else nullcontext():
                attempt = await self._begin(request, caller)
            return attempt if isinstance(attempt, Charge) else await self._run(attempt, input)
        except Exception as error:
            info = activity.info()
            if info.attempt > 1 and not isinstance(error, DatabaseUnavailable):
                # This failure may end the step, and an attempt that timed out may still be running.
                step = (request.organization_id, request.step_key)
                with suppress(StepmeterError):
                    if kept := await self.ledger.journal.give_up(*step, info.started_time.timestamp()):
                        return kept
            raise

    async def _begin(self, request: Request, caller: Caller) -> Attempt | Charge:
        try:
            return await self.ledger.begin(request, caller)
        except DatabaseUnavailable as error:
            if error.non_retryable or not _has_never_been_admitted():
                raise
            raise DatabaseUnavailable(error.message, wire.NEVER_ADMITTED, retryable=True) from None

    async def _run(self, attempt: Attempt, input: worker.ExecuteActivityInput) -> Charge:
        ending: Ending
        try:
            ending = await self._answer(attempt, input)
        except StreamStopped as stop:
            await to_the_end(attempt.end(stop.ending))
            raise asyncio.CancelledError from None
        except BaseException as error:
            ending = Failed(error)
        # An answer that has been charged must be delivered, even if the activity is cancelled meanwhile.
        result = await to_the_end(attempt.end(ending))
        if isinstance(result, Released):
            raise _failure(result)
        return result

    async def _answer(self, attempt: Attempt, input: worker.ExecuteActivityInput) -> Answer:
        admission = attempt.admission
        with tracing.span(admission) as span:
            if isinstance(admission.request.content, OwnCall):
                result, reported = await self._own_result(input)
                payload = activity.payload_converter().to_payloads([result])[0].SerializeToString()
                encoded = base64.b64encode(payload).decode()
                answer = Answer({"payload": encoded}, admission.elapsed_ms(), measurement_of(reported))
            else:
                current_attempt.set(attempt)
                answer = await self.next.execute_activity(input)
            tracing.answered(span, answer)
        return answer

    async def _own_result(self, input: worker.ExecuteActivityInput) -> tuple[Any, Reported]:
        """Runs a `@metered` activity, and returns its result with what it has reported."""
        if input.executor is None or isinstance(input.executor, ThreadPoolExecutor):
            with reporting_to(Reported()) as reported:
                return await self.next.execute_activity(input), reported
        in_process = replace(input, fn=partial(call_reporting, input.fn))
        result, reported = await self.next.execute_activity(in_process)
        return result, reported


def _failure(released: Released) -> BaseException:
    error = released.error
    if released.has_spare_key and isinstance(error, ProviderError):
        return ProviderError(error.message, error.details[0], retryable=True, retry_after=_SOON)
    if isinstance(error, patches.COMPLETE_ASYNC.find()):
        activity.logger.warning(_COMPLETES_LATER)
    return error


def _has_never_been_admitted() -> bool:
    """Notes an attempt that found no database. True if this process has seen all earlier ones do the same."""
    info = activity.info()
    name = (info.workflow_run_id, info.activity_id)
    # A local activity starts at attempt 1 again when its workflow task is retried.
    if info.is_local or _turned_away.pop(name, 0) != info.attempt - 1:
        return False
    if len(_turned_away) >= _MOST_TURNED_AWAY:
        _turned_away.clear()
    _turned_away[name] = info.attempt
    return True
