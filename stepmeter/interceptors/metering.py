"""The plugin's interceptor on a worker, and what it does around every activity."""

import json
import logging
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from temporalio import activity, worker

from stepmeter.activities.context import WorkerContext, heartbeating
from stepmeter.activities.headers import read_header
from stepmeter.activities.steps import run_metered
from stepmeter.core import wire
from stepmeter.core.metered import metering_of
from stepmeter.core.text import quoted
from stepmeter.integrations.context import charged_already
from stepmeter.interceptors.run import LocalSlots, RunInterceptor
from stepmeter.interceptors.sdk_calls import run_with_sdk_calls
from stepmeter.settings.enforcement import is_observing
from stepmeter.workflows.blocks import Block
from stepmeter.workflows.payer import direct_payer


@dataclass(eq=False)
class Metering(worker.Interceptor):
    has_external_storage: bool
    local_slots: LocalSlots
    context: WorkerContext | None = None
    """A replayer has none, and nor has a worker with `LeavingPlugin`."""

    def intercept_activity(
        self, next: worker.ActivityInboundInterceptor
    ) -> worker.ActivityInboundInterceptor:
        assert self.context is not None
        return _Activity(next, self.context, self.local_slots)

    def intercept_nexus_operation(
        self, next: worker.NexusOperationInboundInterceptor
    ) -> worker.NexusOperationInboundInterceptor:
        return _NexusOperation(next)

    def workflow_interceptor_class(
        self, input: worker.WorkflowInterceptorClassInput
    ) -> type[worker.WorkflowInboundInterceptor]:
        return type("Run", (RunInterceptor,), vars(self))


@dataclass
class _Activity(worker.ActivityInboundInterceptor):
    next: worker.ActivityInboundInterceptor
    context: WorkerContext
    local_slots: LocalSlots

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        info, metering = activity.info(), metering_of(input.fn)
        self.local_slots.free -= info.is_local
        try:
            # Even with no payer there is a block, or a `bill_to` around the worker would cover the activity.
            with Block(await read_header(input, wire.PAYER_HEADER, self.context.client), is_root=True):
                if metering and not self._is_observed_without_payer(input):
                    return await run_metered(self.context, metering, input, self.next)
                if not info.activity_type.startswith("stepmeter."):
                    return await run_with_sdk_calls(self.context, input, self.next)
                with charged_already(), heartbeating():
                    return await self.next.execute_activity(input)
        finally:
            self.local_slots.free += info.is_local

    def _is_observed_without_payer(self, input: worker.ExecuteActivityInput) -> bool:
        """Observing refuses nothing, so such a `@metered` activity runs as it would without Stepmeter."""
        if (
            not is_observing(self.context.store.settings)
            or wire.STEP_HEADER in input.headers
            or direct_payer()
        ):
            return False
        _warn_of_no_payer(activity.info().activity_type)
        return True


@lru_cache
def _warn_of_no_payer(activity_type: str) -> None:
    """The cache makes this one warning for each activity."""
    _logger.warning(
        "The `@metered` activity %s is not counted, because nobody pays for it. Start it under "
        '`with bill_to(organization_id):`, or it will be refused once `enforcement` is not "observe".',
        quoted(activity_type),
    )


_logger = logging.getLogger("stepmeter")


class _NexusOperation(worker.NexusOperationInboundInterceptor):
    async def execute_nexus_operation_start(self, input: worker.ExecuteNexusOperationStartInput) -> Any:
        with Block(json.loads(input.ctx.headers.get(wire.PAYER_HEADER, "null")), is_root=True):
            return await super().execute_nexus_operation_start(input)
