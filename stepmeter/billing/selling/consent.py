"""Says whether a top-up may still be bought.

The agreement must stand, the credits must be needed, and the customer must not have taken money back.
"""

from contextlib import aclosing
from datetime import timedelta

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing import replies
from stepmeter.billing.api import Json, StripeApi
from stepmeter.billing.selling import tax
from stepmeter.billing.selling.outcome import PaymentOutcome
from stepmeter.billing.selling.payment_methods import can_pay
from stepmeter.db import billing, payments

CHANGED = PaymentOutcome("failed", "The pack's price or credits are no longer those that were agreed to.")
_TAKEN_BACK = "An earlier top-up was refunded, disputed or revoked."
_DECIDED_FOR_US = ("won", "warning_closed")
_DECIDED_AGAINST_US = ("lost", "prevented")
_LONGEST_DISPUTE = timedelta(days=365)


def is_agreed(agreement: RowMapping | None, payment: RowMapping) -> bool:
    """Says whether the agreement from which a purchase came is still in force."""
    return agreement is not None and agreement["agreed_at"] <= payment["created_at"]


async def by_the_books(store: Store, payment: RowMapping) -> RowMapping | PaymentOutcome:
    """Returns the agreement under which a purchase may go on, or else the outcome that ends it."""
    agreed = await store.run(payments.agreement, payment["organization_id"], store.rules)
    if not (agreed and is_agreed(agreed, payment)) or agreed["stopped_reason"]:
        return PaymentOutcome("void", "Automatic top-ups were changed or switched off first.")
    if agreed["present_customer_id"] != payment["customer_id"]:
        return PaymentOutcome("failed", "The organization's Stripe customer has changed.")
    if agreed["was_taken_back"]:  # Or else each refund would buy the pack again.
        return PaymentOutcome("failed", _TAKEN_BACK)
    pack = store.settings.packs.get(agreed["pack"])
    if pack is None or pack.credits != agreed["credits"]:
        return CHANGED
    if tax.applies(store.settings) and not agreed["plus_tax"]:
        return PaymentOutcome("failed", "Top-ups are taxed now, and this one was agreed to without tax.")
    if not agreed["is_needed"]:
        return PaymentOutcome("void", "The credits were no longer needed.")
    if payment["created_at"] < agreed["month_starts_at"]:
        # It would be charged in one month and counted in another. The sweep records a new one.
        return PaymentOutcome("void", "Its month ended before it could be bought.")
    if agreed["bought_this_month"] > agreed["monthly_cap"]:  # The count includes this purchase.
        return PaymentOutcome("void", "The month's top-ups had all been bought.")
    return agreed


async def objection_in_stripe(store: Store, stripe: StripeApi, agreed: RowMapping) -> str | None:
    """Returns why the agreed method must not be charged, if Stripe knows a reason.

    Stripe is asked, because the webhook that would tell of it may be late, lost or not subscribed to.
    """
    now, currency = await replies.clock(store), agreed["currency"]
    method = await stripe.find("payment_methods", agreed["payment_method_id"])
    if method and not can_pay(method, currency, now):
        return f"The saved {agreed['card']} has expired, or cannot pay {currency.upper()} off session."
    intents = {
        each["id"]: each for each in await stripe.newest("payment_intents", customer=agreed["customer_id"])
    }
    async with aclosing(stripe.pages("disputes")) as pages:
        async for page, _ in pages:
            for dispute in page:
                if _weighs(dispute, agreed) and await _is_the_customers(store, dispute, agreed, intents):
                    return f"A payment of the customer is disputed ({dispute['id']})."
            if page and page[-1].get("created", now) < now - _LONGEST_DISPUTE.total_seconds():
                break
    return _TAKEN_BACK if await _was_refunded(stripe, agreed, intents) else None


def _weighs(dispute: Json, agreed: RowMapping) -> bool:
    """An open dispute or inquiry always stops top-ups. A lost one does if it came after the agreement."""
    if dispute["status"] in _DECIDED_AGAINST_US:
        return _is_since(dispute, agreed)
    return dispute["status"] not in _DECIDED_FOR_US


async def _is_the_customers(
    store: Store, dispute: Json, agreed: RowMapping, intents: dict[str, Json]
) -> bool:
    """A dispute names no customer, so it is matched by its payment."""
    paid_by = dispute.get("payment_intent")
    if paid_by is None or paid_by in intents:
        return paid_by is not None
    return await store.run(billing.is_payment_of, agreed["organization_id"], paid_by)


async def _was_refunded(stripe: StripeApi, agreed: RowMapping, intents: dict[str, Json]) -> bool:
    """Says whether any part of a top-up has been refunded since the agreement, or is about to be."""
    for charge in await stripe.newest("charges", customer=agreed["customer_id"]):
        metadata = intents.get(charge.get("payment_intent") or "", {}).get("metadata") or {}
        if charge["amount_refunded"] and metadata.get("stepmeter") == "top_up":
            refunds = await stripe.newest("refunds", payment_intent=charge["payment_intent"])
            if any(
                each["status"] not in ("failed", "canceled") and _is_since(each, agreed) for each in refunds
            ):
                return True
    return False


def _is_since(payload: Json, agreed: RowMapping) -> bool:
    return "created" not in payload or bool(payload["created"] >= int(agreed["agreed_at"].timestamp()))
