"""Tells `stepmeter doctor` how far the checklist for going live has got, from the stored events.

The checklist is in docs/how-to/going-live.md.
"""

from stepmeter.accounts.store import Store
from stepmeter.billing.api import is_other_mode, key_mode
from stepmeter.billing.facts import (
    ChargeRefund,
    Checkout,
    Dispute,
    Invoice,
    StripeEvent,
    SubscriptionState,
    UnpaidInvoice,
    read_rows,
)
from stepmeter.billing.selling import catalog
from stepmeter.billing.selling.account import AccountFinding
from stepmeter.db import stripe_modes
from stepmeter.settings import Settings


async def findings(store: Store) -> list[AccountFinding]:
    if is_other_mode(store.settings, False):
        if not await store.run(stripe_modes.has_test_events):
            return []
        message = "Test subscriptions or purchases are left, though Stripe is live."
        return [AccountFinding("problem", f"{message} Run `stepmeter billing go-live`.")]
    if key_mode(store.settings) is not False:
        return []
    seen = {_step_shown_by(event) for event in read_rows(await store.run(stripe_modes.newest_test_events))}
    missing = [step for step in _steps(store.settings) if step not in seen]
    if missing:
        return [AccountFinding("ok", f"Stripe is in test mode. Still to try there: {', '.join(missing)}.")]
    return [
        AccountFinding("ok", "Stripe is in test mode, and each step of the checklist has sent its event.")
    ]


def _steps(settings: Settings) -> list[str]:
    """Returns the steps that apply to what the settings sell."""
    steps = []
    if catalog.plan_prices(settings):
        steps += ["a subscription", "a paid renewal", "a failed renewal", "a cancellation"]
    if settings.packs:
        steps += ["a pack", "a refund", "a dispute"]
    if catalog.pack_prices(settings):
        steps.append("a top-up")
    if catalog.has_overage(settings):
        steps.append("an overage invoice")
    return steps


def _step_shown_by(event: StripeEvent) -> str | None:
    match fact := event.fact:
        case SubscriptionState():
            return {"active": "a subscription", "canceled": "a cancellation"}.get(fact.terms.status)
        case Invoice(is_overage=True):
            return "an overage invoice"
        case Invoice(is_renewal=True):
            return "a paid renewal"
        case UnpaidInvoice() if event.type.endswith(".payment_failed"):
            return "a failed renewal"
        case Checkout(is_paid=True) if fact.pack:
            return "a top-up" if fact.id.startswith("pi_") else "a pack"
        case ChargeRefund():
            return "a refund"
        case Dispute():
            return "a dispute"
    return None
