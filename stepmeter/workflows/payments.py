"""The workflow of an overage invoice or a top-up. Running ones depend on these names."""

from datetime import timedelta

from temporalio import workflow
from temporalio.common import RawValue, RetryPolicy

PAYMENT = "stepmeter.payment"
PREPARE_PAYMENT = "stepmeter.prepare_payment"
CONFIRM_PAYMENT = "stepmeter.confirm_payment"


@workflow.defn(name=PAYMENT, sandboxed=False)
class TakePayment:
    """Takes a recorded payment as far as Stripe lets it go now. The sweep runs it again while it is open."""

    @workflow.run
    async def run(self, key: RawValue) -> RawValue:
        await _until_done(PREPARE_PAYMENT, key, "Create an object that moves no money, and store its id")
        return await _until_done(CONFIRM_PAYMENT, key, "Confirm that object, and record what became of it")


async def _until_done(activity: str, key: RawValue, summary: str) -> RawValue:
    outcome: RawValue = await workflow.execute_activity(
        activity,
        key,
        result_type=RawValue,
        start_to_close_timeout=timedelta(minutes=5),
        heartbeat_timeout=timedelta(seconds=5),
        retry_policy=RetryPolicy(maximum_interval=timedelta(minutes=2)),
        summary=summary,
    )
    return outcome
