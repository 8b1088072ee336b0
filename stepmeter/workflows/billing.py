"""The workflows that apply Stripe's events and take payments. Running ones depend on these names."""

from datetime import timedelta

from temporalio import workflow
from temporalio.common import RawValue, RetryPolicy

from stepmeter.core import wire
from stepmeter.workflows.upkeep import scheduled

BILLING = "stepmeter.billing"
APPLY_EVENT = "stepmeter.apply_stripe_event"
ASK_STRIPE = "stepmeter.ask_stripe"
PAYMENT = "stepmeter.payment"
PREPARE_PAYMENT = "stepmeter.prepare_payment"
CONFIRM_PAYMENT = "stepmeter.confirm_payment"
# Each of these names a workflow and its activity.
RETRY = "stepmeter.billing_retry"
RECONCILE = "stepmeter.reconcile"


@workflow.defn(name=BILLING, sandboxed=False)
class ApplyStripeEvent:
    """The payload is applied first, so that an outage of Stripe's API holds up only what needs it."""

    @workflow.run
    async def run(self, event: RawValue) -> RawValue:
        if wire.unpack(event)["fact"]["kind"] == "pointer":
            return await _until_done(ASK_STRIPE, event, "Fetch what the thin event points to, and apply it")
        outcome = await _until_done(APPLY_EVENT, event, "Apply the event to the organization's credits")
        if wire.unpack(outcome).get("ask_stripe"):
            return await _until_done(ASK_STRIPE, event, "Ask Stripe to settle a tie or a truncated list")
        return outcome


@workflow.defn(name=PAYMENT, sandboxed=False)
class TakePayment:
    """Takes a recorded payment as far as Stripe lets it go now. The sweep runs it again while it is open."""

    @workflow.run
    async def run(self, key: RawValue) -> RawValue:
        await _until_done(PREPARE_PAYMENT, key, "Create an object that moves no money, and store its id")
        return await _until_done(CONFIRM_PAYMENT, key, "Confirm that object, and record what became of it")


@workflow.defn(name=RETRY, sandboxed=False)
class RetryKeptEvents:
    @workflow.run
    async def run(self) -> RawValue:
        return await scheduled(RETRY, "Apply the kept Stripe events whose mapping now exists")


@workflow.defn(name=RECONCILE, sandboxed=False)
class Reconcile:
    @workflow.run
    async def run(self) -> RawValue:
        return await scheduled(RECONCILE, "Compare subscriptions and payments with Stripe")


async def _until_done(activity: str, argument: RawValue, summary: str) -> RawValue:
    longest_pause_seconds = {APPLY_EVENT: 30, ASK_STRIPE: 300}.get(activity, 120)
    outcome: RawValue = await workflow.execute_activity(
        activity,
        argument,
        result_type=RawValue,
        start_to_close_timeout=timedelta(minutes=5),
        heartbeat_timeout=timedelta(seconds=20 if activity == ASK_STRIPE else 5),
        retry_policy=RetryPolicy(maximum_interval=timedelta(seconds=longest_pause_seconds)),
        summary=summary,
    )
    return outcome
