"""Sends the payer along with everything that a client or a workflow asks for."""

import inspect
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from temporalio import client, worker, workflow
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue

from stepmeter.core import patches, wire
from stepmeter.interceptors.metered import InputT, start_own
from stepmeter.interceptors.sdk_calls import SdkCalls
from stepmeter.workflows.calls import paid_where_called
from stepmeter.workflows.payer import current_payer, own_payer, with_payer, with_payer_as_text
from stepmeter.workflows.run import Run


class AttributionInterceptor(client.Interceptor):
    def __init__(self) -> None:
        patches.check("temporalio")
        for name in patches.ASKING:
            patches.wrap_in_place(name, paid_where_called)

    def intercept_client(self, next: client.OutboundInterceptor) -> client.OutboundInterceptor:
        return _Attribution(next)


class _Attribution(client.OutboundInterceptor):
    async def start_workflow(self, input: client.StartWorkflowInput) -> client.WorkflowHandle[Any, Any]:
        input.headers = with_payer(input.headers)
        return await super().start_workflow(input)

    async def signal_workflow(self, input: client.SignalWorkflowInput) -> None:
        if input.signal != wire.STREAM_PUBLISH:
            input.headers = with_payer(input.headers)
        await super().signal_workflow(input)

    async def start_workflow_update(
        self, input: client.StartWorkflowUpdateInput
    ) -> client.WorkflowUpdateHandle[Any]:
        if input.update != wire.STREAM_POLL:
            input.headers = with_payer(input.headers)
        return await super().start_workflow_update(input)

    async def start_update_with_start_workflow(
        self, input: client.StartWorkflowUpdateWithStartInput
    ) -> client.WorkflowUpdateHandle[Any]:
        for part in (input.start_workflow_input, input.update_workflow_input):
            part.headers = with_payer(part.headers)
        return await super().start_update_with_start_workflow(input)

    async def start_activity(self, input: client.StartActivityInput) -> client.ActivityHandle[Any]:
        input.headers = with_payer(input.headers)
        return await super().start_activity(input)

    async def start_nexus_operation(
        self, input: client.StartNexusOperationInput
    ) -> client.NexusOperationHandle[Any]:
        input.headers = with_payer_as_text(input.headers)
        return await super().start_nexus_operation(input)

    async def create_schedule(self, input: client.CreateScheduleInput) -> client.ScheduleHandle:
        if payer := current_payer():
            input.schedule = _with_header(input.schedule, wire.payload(payer))
        return await super().create_schedule(input)

    async def update_schedule(self, input: client.UpdateScheduleInput) -> None:
        updater, payer = input.updater, current_payer()

        async def with_its_payer(given: client.ScheduleUpdateInput) -> client.ScheduleUpdate | None:
            stored, converter = given.description.schedule.action, given.description.data_converter
            old = _header_of(stored)
            made = updater(given)
            update = await made if inspect.isawaitable(made) else made
            if update is None or not (payer or (old and not _header_of(update.schedule.action))):
                return update
            # The SDK passes a new action's headers through the codec, and leaves a stored one's as they are.
            is_stored = getattr(update.schedule.action, patches.STORED_ACTION.name, False)
            header = wire.payload(payer)
            if payer and is_stored and old and old.metadata["encoding"] != header.metadata["encoding"]:
                [header] = await converter.encode([RawValue(header)])
            elif old and not payer:
                is_plain = is_stored or old.metadata["encoding"] == header.metadata["encoding"]
                header = old if is_plain else (await converter.decode([old], [RawValue]))[0].payload
            return replace(update, schedule=_with_header(update.schedule, header))

        input.updater = with_its_payer
        await super().update_schedule(input)


def _header_of(action: client.ScheduleAction) -> Payload | None:
    return (getattr(action, "headers", None) or {}).get(wire.PAYER_HEADER)


def _with_header(schedule: client.Schedule, header: Payload) -> client.Schedule:
    """Returns a copy, because the user may pass the same schedule again for another organization."""
    action = copy(schedule.action)
    if isinstance(action, client.ScheduleActionStartWorkflow):
        action.headers = {**(action.headers or {}), wire.PAYER_HEADER: header}
    return replace(schedule, action=action)


@dataclass
class Outbound(worker.WorkflowOutboundInterceptor):
    next: worker.WorkflowOutboundInterceptor
    _run: Run
    _sdk_calls: SdkCalls

    def continue_as_new(self, input: worker.ContinueAsNewInput) -> NoReturn:
        if payer := own_payer():
            input.headers = with_payer(input.headers, payer)
        super().continue_as_new(input)

    async def start_child_workflow(
        self, input: worker.StartChildWorkflowInput
    ) -> workflow.ChildWorkflowHandle[Any, Any]:
        input.headers = with_payer(input.headers)
        return await super().start_child_workflow(input)

    async def signal_child_workflow(self, input: worker.SignalChildWorkflowInput) -> None:
        input.headers = with_payer(input.headers)
        await super().signal_child_workflow(input)

    async def signal_external_workflow(self, input: worker.SignalExternalWorkflowInput) -> None:
        input.headers = with_payer(input.headers)
        await super().signal_external_workflow(input)

    async def start_signal_with_start_workflow(self, request: Any) -> Any:
        request.headers = with_payer(request.headers or {}) or request.headers
        return await super().start_signal_with_start_workflow(request)

    async def start_nexus_operation(
        self, input: worker.StartNexusOperationInput[Any, Any]
    ) -> workflow.NexusOperationHandle[Any]:
        input.headers = with_payer_as_text(input.headers)
        return await super().start_nexus_operation(input)

    def start_activity(self, input: worker.StartActivityInput) -> workflow.ActivityHandle[Any]:
        def start(input: worker.StartActivityInput) -> workflow.ActivityHandle[Any]:
            handle = self.next.start_activity(input)
            self._run.task.count_as_open(handle)
            return handle

        return self._start(input, start)

    def start_local_activity(self, input: worker.StartLocalActivityInput) -> workflow.ActivityHandle[Any]:
        def start(input: worker.StartLocalActivityInput) -> workflow.ActivityHandle[Any]:
            handle = self.next.start_local_activity(input)
            self._run.task.watch(handle)
            return handle

        return self._start(input, start)

    def _start(
        self, input: InputT, start: Callable[[InputT], workflow.ActivityHandle[Any]]
    ) -> workflow.ActivityHandle[Any]:
        if input.activity.startswith("stepmeter."):
            return start(input)
        input.headers = with_payer(input.headers)
        self._sdk_calls.add_header(input)
        return start_own(input, start, self._run)
