"""Stands before every metered activity: no provider is called unless the ledger has admitted the attempt."""

from contextlib import nullcontext
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from temporalio import worker

from stepmeter.activities.context import current_admission, heartbeating
from stepmeter.activities.requests import request_of
from stepmeter.core.errors import ProviderError
from stepmeter.interceptors.delivery import deliver
from stepmeter.ledger.admission import Guard
from stepmeter.ledger.step import Admission, Charge, OwnCall
from stepmeter.settings import Settings

_SOON = timedelta(milliseconds=10)


@dataclass
class GuardInterceptor(worker.ActivityInboundInterceptor):
    next: worker.ActivityInboundInterceptor
    guard: Guard
    settings: Settings
    is_searchable: bool
    has_external_storage: bool

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        request = request_of(input, self.settings, has_external_storage=self.has_external_storage)
        if request is None:
            return await self.next.execute_activity(input)
        # A user's own activity does its own heartbeating, and its details must not be overwritten.
        with nullcontext() if isinstance(request.content, OwnCall) else heartbeating():
            admitted = await self.guard.admit(request)
            charge = admitted if isinstance(admitted, Charge) else await self._call(admitted, input)
        return deliver(
            charge, is_searchable=self.is_searchable, has_external_storage=self.has_external_storage
        )

    async def _call(self, admission: Admission, input: worker.ExecuteActivityInput) -> Charge:
        current_admission.set(admission)
        try:
            with self.guard.holding(admission):
                charge: Charge = await self.next.execute_activity(input)
                return charge
        except BaseException as error:
            if await self.guard.release(admission, error) and isinstance(error, ProviderError):
                raise ProviderError(
                    error.message, error.details[0], retryable=True, retry_after=_SOON
                ) from None
            raise
