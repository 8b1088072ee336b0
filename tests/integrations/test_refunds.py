"""Refunds of the SDK calls of an activity that names its own payer."""

from datetime import timedelta

import pytest
from temporalio import activity, workflow
from temporalio.client import WorkflowFailureError
from temporalio.exceptions import ApplicationError
from temporalio.worker import UnsandboxedWorkflowRunner

from stepmeter import bill_to
from tests.integrations.calls import ask

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)


@workflow.defn
class NamesNoPayer:
    """Leaves the activity to a child, or runs it and then fails."""

    @workflow.run
    async def run(self, delegates: bool) -> None:
        if delegates:
            await workflow.execute_child_workflow(NamesNoPayer.run, False, id=str(workflow.uuid4()))
        await workflow.execute_activity("work", start_to_close_timeout=timedelta(minutes=1))
        raise ApplicationError("The work was of no use.")


@pytest.mark.parametrize("on_failure", [False, True])
async def test_a_childs_activity_is_refunded_with_the_parent_or_when_the_child_fails(
    serve, sdk, meter, on_failure
):
    @activity.defn
    async def work() -> None:
        with bill_to("acme", refund_on_failure=on_failure):
            await ask(sdk())

    runner = await serve(NamesNoPayer, activities=[work], workflow_runner=UnsandboxedWorkflowRunner())
    parent = await runner.start(NamesNoPayer, True)
    with pytest.raises(WorkflowFailureError):
        await parent.result()
    await meter.sweep(runner.client)

    by_the_operator = await meter.usage.refund("acme", workflow_id=parent.id)

    assert (by_the_operator.credits, (await meter.quota("acme").status()).refunded) == (
        0 if on_failure else 1,
        1,
    )
