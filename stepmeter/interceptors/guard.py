"""Stands before every metered activity: no provider is called unless the ledger has admitted the attempt."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from temporalio import activity, worker

from stepmeter.activities.context import current_admission, heartbeating
from stepmeter.activities.requests import Requests
from stepmeter.core import wire
from stepmeter.core.errors import DatabaseUnavailable, ProviderError, StepmeterError
from stepmeter.core.metered import metering_of
from stepmeter.interceptors.delivery import deliver
from stepmeter.ledger.admission import Guard
from stepmeter.ledger.step import Charge, Request

_SOON = timedelta(milliseconds=10)
_MOST_TURNED_AWAY = 10_000
_turned_away: dict[tuple[str | None, str], int] = {}
_COMPLETES_LATER = (
    "This `@metered` activity was guarded but not charged, as its result will pass no worker. Call "
    "`meter.usage.track_usage` where it is completed."
)


@dataclass
class GuardInterceptor(worker.ActivityInboundInterceptor):
    next: worker.ActivityInboundInterceptor
    guard: Guard
    requests: Requests
    is_searchable: bool

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        step: wire.Step | None
        if activity.info().activity_type in (wire.LLM, wire.EMBED):
            with heartbeating():
                step, request = await self.requests.of_call(input.args[0])
                charge = await self._charge(request, input)
        elif metering := metering_of(input.fn):
            # A user's own activity does its own heartbeating, and its details must not be overwritten.
            step, request = await self.requests.of_own(input, metering)
            charge = await self._charge(request, input)
        else:
            return await self.next.execute_activity(input)
        storage = self.requests.client.data_converter.external_storage
        return deliver(charge, step, storage, is_searchable=self.is_searchable)

    async def _charge(self, request: Request, input: worker.ExecuteActivityInput) -> Charge:
        try:
            return await self._attempt(request, input)
        except Exception as error:
            info = activity.info()
            if info.attempt > 1 and not isinstance(error, DatabaseUnavailable):
                # This failure may end the step, and an attempt that timed out may still be running.
                step = (request.organization_id, request.step_key)
                with suppress(StepmeterError):
                    if kept := await self.guard.journal.give_up(*step, info.started_time.timestamp()):
                        return kept
            raise

    async def _attempt(self, request: Request, input: worker.ExecuteActivityInput) -> Charge:
        try:
            admission = await self.guard.admit(request)
        except DatabaseUnavailable as error:
            if error.non_retryable or not _has_never_been_admitted():
                raise
            raise DatabaseUnavailable(error.message, wire.NEVER_ADMITTED, retryable=True) from None
        if isinstance(admission, Charge):
            return admission
        current_admission.set(admission)
        try:
            with self.guard.holding(admission):
                charge: Charge = await self.next.execute_activity(input)
                return charge
        except BaseException as error:
            has_spare_key = await self.guard.release(admission, error)
            if has_spare_key and isinstance(error, ProviderError):
                raise ProviderError(
                    error.message, error.details[0], retryable=True, retry_after=_SOON
                ) from None
            # The SDK does not export the class.
            if type(error).__name__ == "_CompleteAsyncError":
                activity.logger.warning(_COMPLETES_LATER)
            raise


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
