"""Carries a client's `bill_to` into the workflows that it starts."""

from copy import copy
from dataclasses import replace
from typing import Any

from temporalio import client

from stepmeter.workflows.payer import current_payer, with_payer


class AttributionInterceptor(client.Interceptor):
    def intercept_client(self, next: client.OutboundInterceptor) -> client.OutboundInterceptor:
        return _Attribution(next)


class _Attribution(client.OutboundInterceptor):
    async def start_workflow(self, input: client.StartWorkflowInput) -> client.WorkflowHandle[Any, Any]:
        input.headers = with_payer(input.headers)
        return await super().start_workflow(input)

    async def start_update_with_start_workflow(
        self, input: client.StartWorkflowUpdateWithStartInput
    ) -> client.WorkflowUpdateHandle[Any]:
        input.start_workflow_input.headers = with_payer(input.start_workflow_input.headers)
        return await super().start_update_with_start_workflow(input)

    async def create_schedule(self, input: client.CreateScheduleInput) -> client.ScheduleHandle:
        action = input.schedule.action
        if isinstance(action, client.ScheduleActionStartWorkflow) and current_payer():
            # On a copy, or a schedule object used again would carry this payer to the next organization.
            action = copy(action)
            action.headers = with_payer(action.headers or {})
            input.schedule = replace(input.schedule, action=action)
        return await super().create_schedule(input)
