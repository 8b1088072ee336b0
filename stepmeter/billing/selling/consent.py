"""Says whether a top-up may still be bought.

The agreement must stand, the credits must be needed, and the customer must not have taken money back.
"""

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing import replies
from stepmeter.billing.api import StripeApi
from stepmeter.billing.selling import disputes, tax
from stepmeter.billing.selling.outcome import PaymentOutcome
from stepmeter.billing.selling.payment_methods import can_pay
from stepmeter.db import payments

CHANGED = PaymentOutcome("failed", "The pack's price or credits are no longer those that were agreed to.")
_TAKEN_BACK = "An earlier top-up was refunded, disputed or revoked."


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
    since = agreed["agreed_at"]
    if dispute := await disputes.find(store, stripe, agreed, lambda lost: disputes.is_since(lost, since)):
        return f"A payment of the customer is disputed ({dispute})."
    return _TAKEN_BACK if await _was_refunded(stripe, agreed) else None


async def _was_refunded(stripe: StripeApi, agreed: RowMapping) -> bool:
    """Says whether any part of a top-up has been refunded since the agreement, or is about to be."""
    intents = await stripe.newest("payment_intents", customer=agreed["customer_id"])
    top_ups = {each["id"] for each in intents if (each.get("metadata") or {}).get("stepmeter") == "top_up"}
    for charge in await stripe.newest("charges", customer=agreed["customer_id"]):
        if charge["amount_refunded"] and charge.get("payment_intent") in top_ups:
            for refund in await stripe.newest("refunds", payment_intent=charge["payment_intent"]):
                has_failed = refund["status"] in ("failed", "canceled")
                if not has_failed and disputes.is_since(refund, agreed["agreed_at"]):
                    return True
    return False
