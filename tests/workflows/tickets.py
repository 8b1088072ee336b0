"""A workflow that takes some steps and then ends as it is told to, for the tests of refunds."""

import asyncio
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

from temporalio import workflow
from temporalio.exceptions import ApplicationError, ChildWorkflowError

from stepmeter import bill_to, llm_step
from tests.jobs import GPT


@dataclass
class Plan:
    steps: int = 2
    then: str = "fail"
    """Or "complete", "wait", "continue", "fail once" or "fail if cancelled"."""
    names_payer: bool = True
    refund_on_failure: bool = True
    streamed_steps: int = 0
    child: "Plan | None" = None


@workflow.defn
class Ticket:
    @workflow.run
    async def run(self, plan: Plan) -> None:
        with bill_to("acme", refund_on_failure=plan.refund_on_failure) if plan.names_payer else nullcontext():
            for number in range(plan.steps):
                await llm_step("Hello", model=GPT, stream=number < plan.streamed_steps)
            if plan.child:
                with suppress(ChildWorkflowError):
                    await workflow.execute_child_workflow(Ticket.run, plan.child, id=str(workflow.uuid4()))
        if plan.then == "continue":
            workflow.continue_as_new(replace(plan, then="fail"))
        if plan.then == "wait":
            await workflow.wait_condition(lambda: False)
        if plan.then == "fail if cancelled":
            with suppress(asyncio.CancelledError):
                await workflow.wait_condition(lambda: False)
        if plan.then != "complete" and (plan.then != "fail once" or workflow.info().attempt == 1):
            raise ApplicationError("The ticket could not be solved.")
