"""The plugin's interceptor on a worker, and what it does around every activity."""

import json
from dataclasses import dataclass
from typing import Any

from temporalio import activity, worker

from stepmeter.activities.context import WorkerContext, heartbeating
from stepmeter.activities.headers import read_header
from stepmeter.activities.steps import run_metered
from stepmeter.core import wire
from stepmeter.core.metered import metering_of
from stepmeter.integrations.context import charged_already
from stepmeter.interceptors.run import LocalSlots, RunInterceptor
from stepmeter.interceptors.sdk_calls import run_with_sdk_calls
from stepmeter.workflows.blocks import Block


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
                if metering:
                    return await run_metered(self.context, metering, input, self.next)
                if not info.activity_type.startswith("stepmeter."):
                    return await run_with_sdk_calls(self.context, input, self.next)
                with charged_already(), heartbeating():
                    return await self.next.execute_activity(input)
        finally:
            self.local_slots.free += info.is_local


class _NexusOperation(worker.NexusOperationInboundInterceptor):
    async def execute_nexus_operation_start(self, input: worker.ExecuteNexusOperationStartInput) -> Any:
        with Block(json.loads(input.ctx.headers.get(wire.PAYER_HEADER, "null")), is_root=True):
            return await super().execute_nexus_operation_start(input)
