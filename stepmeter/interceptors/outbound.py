"""Sends a workflow's payer along with everything that it asks for."""

from typing import Any, NoReturn

from temporalio import worker, workflow

from stepmeter.core.metered import is_metered, was_always_metered
from stepmeter.interceptors.metered import start_metered
from stepmeter.workflows.payer import own_payer, with_payer, with_payer_as_text
from stepmeter.workflows.run import Run
from stepmeter.workflows.versions import patched


class Outbound(worker.WorkflowOutboundInterceptor):
    def __init__(self, next: worker.WorkflowOutboundInterceptor, run: Run) -> None:
        super().__init__(next)
        self._run = run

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
        start = self.next.start_activity
        return start_metered(input, start) if _is_step(input) else start(input)

    def start_local_activity(self, input: worker.StartLocalActivityInput) -> workflow.ActivityHandle[Any]:
        def start(input: worker.StartLocalActivityInput) -> workflow.ActivityHandle[Any]:
            handle = self.next.start_local_activity(input)
            self._run.task.watch(handle)
            return handle

        return start_metered(input, start) if _is_step(input) else start(input)


def _is_step(input: worker.StartActivityInput | worker.StartLocalActivityInput) -> bool:
    """Whether it is a user's `@metered` activity. Any activity of theirs is given the payer."""
    if input.activity.startswith("stepmeter."):
        return False
    input.headers = with_payer(input.headers)
    return is_metered(input.activity) and (was_always_metered(input.activity) or patched("metered"))
