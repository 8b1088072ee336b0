"""Sends a workflow's payer along with everything that it asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from temporalio import worker, workflow

from stepmeter.interceptors.metered import InputT, start_own
from stepmeter.interceptors.sdk_calls import SdkCalls
from stepmeter.workflows.payer import own_payer, with_payer, with_payer_as_text
from stepmeter.workflows.run import Run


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
        return self._start(input, self.next.start_activity)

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
