"""The activities of Stripe's events and payments. Their results are for a reader of the Temporal UI."""

import time
from dataclasses import asdict
from datetime import timedelta
from typing import Any

from temporalio import activity
from temporalio.common import RawValue

from stepmeter.activities.context import WorkerContext
from stepmeter.billing import intake, replies
from stepmeter.billing.api import is_other_mode
from stepmeter.billing.effects import Effect
from stepmeter.billing.facts import Invoice, Pointer, StripeEvent, SubscriptionState
from stepmeter.billing.payloads import UnreadablePayload
from stepmeter.billing.reconcile import reconcile
from stepmeter.billing.selling import collection
from stepmeter.core import wire
from stepmeter.core.errors import StepmeterError
from stepmeter.ledger import alerts
from stepmeter.workflows.billing import (
    APPLY_EVENT,
    ASK_STRIPE,
    CONFIRM_PAYMENT,
    PREPARE_PAYMENT,
    RECONCILE,
    RETRY,
)

_OTHER_MODE = {"outcome": "ignored", "reason": "The event is of the other Stripe mode."}


class BillingActivities:
    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._store = context.store
        self._has_key = context.store.settings.secrets.stripe_api_key is not None

    @activity.defn(name=APPLY_EVENT)
    async def apply(self, given: RawValue) -> RawValue:
        event = StripeEvent.read(wire.unpack(given))
        fact = event.fact
        assert not isinstance(fact, Pointer)
        # Again, because the key that tells the mode may be on the workers only.
        if is_other_mode(self._store.settings, event.live_mode):
            return wire.pack(_OTHER_MODE)
        effect = await intake.record(self._store, fact.object_id, [event])
        self._measure_lag(event, effect)
        is_open = (isinstance(fact, Invoice) and fact.is_truncated) or (
            isinstance(fact, SubscriptionState) and effect.is_in_doubt
        )
        return wire.pack(
            _outcome(event, effect) | ({"ask_stripe": True} if is_open and self._has_key else {})
        )

    @activity.defn(name=ASK_STRIPE)
    async def ask(self, given: RawValue) -> RawValue:
        event = StripeEvent.read(wire.unpack(given))
        if is_other_mode(self._store.settings, event.live_mode):
            return wire.pack(_OTHER_MODE)
        try:
            effect = await replies.ask(self._store, event)
        except StepmeterError as error:
            if not error.non_retryable:
                raise
            if isinstance(event.fact, Pointer) or isinstance(error, UnreadablePayload):
                # Nothing else carries this event, so it waits for the right key or a newer release.
                raise StepmeterError(error.message, retryable=True) from None
            return wire.pack({"outcome": "applied from the payload", "reason": error.message})
        if effect is None:
            return wire.pack({"outcome": "ignored", "reason": "The event does not bear on credits."})
        if isinstance(event.fact, Pointer):
            self._measure_lag(event, effect)
        return wire.pack(_outcome(event, effect))

    @activity.defn(name=RETRY)
    async def retry(self) -> RawValue:
        return wire.pack({"applied_events": (await intake.retry(self._store)).resolved})

    @activity.defn(name=RECONCILE)
    async def reconcile(self) -> RawValue:
        return wire.pack(asdict(await reconcile(self._store)))

    @activity.defn(name=PREPARE_PAYMENT)
    async def prepare_payment(self, key: RawValue) -> RawValue:
        return wire.pack(await collection.prepare(self._store, wire.unpack(key)))

    @activity.defn(name=CONFIRM_PAYMENT)
    async def confirm_payment(self, key: RawValue) -> RawValue:
        report = await collection.confirm(self._store, wire.unpack(key))
        if report.get("problem"):
            await alerts.dispatch(self._store, self._context.client)
        return wire.pack(report)

    def _measure_lag(self, event: StripeEvent, effect: Effect) -> None:
        if effect.is_new and event.id not in effect.problems:
            lag = timedelta(seconds=max(time.time() - event.created, 0))
            self._context.ledger.guard.metrics.billing_lag.record(lag)


def _outcome(event: StripeEvent, effect: Effect) -> dict[str, Any]:
    if event.id in effect.problems:
        return {"outcome": "kept", "reason": effect.problems[event.id]}
    outcome = "changed" if effect.changed else "unchanged" if effect.is_new else "duplicate"
    return {"outcome": outcome, "organization_id": effect.organization_id}
