"""Buys an automatic top-up, as a PaymentIntent on the payment method that the organization agreed to."""

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing import packs
from stepmeter.billing.api import Json, StripeApi, StripeRefused
from stepmeter.billing.selling import catalog, consent, recovery, spares, tax
from stepmeter.billing.selling.outcome import PaymentOutcome, marks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import shorten
from stepmeter.db import payments


async def create(store: Store, stripe: StripeApi, payment: RowMapping) -> str | PaymentOutcome:
    """Creates an unconfirmed PaymentIntent and returns its id, or returns why the purchase ends."""
    settings, agreed = store.settings, await consent.by_the_books(store, payment)
    if isinstance(agreed, PaymentOutcome):
        return agreed
    try:
        name, price_name = catalog.pack_on_sale(settings, agreed["pack"])
        price = await catalog.sellable(stripe, price_name, recurring=False)
        if (price.get("unit_amount"), price["currency"]) != (agreed["amount"], agreed["currency"]):
            return consent.CHANGED
        intent = {column: payment[column] for column in ("amount", "currency", "description")}
        intent["customer"] = payment["customer_id"]
        intent["metadata"] = packs.sold_as(name, settings.packs[name]) | marks(payment)
        # Or else Stripe wants a page to return to.
        intent["automatic_payment_methods"] = {"enabled": True, "allow_redirects": "never"}
        intent = await tax.with_tax(settings, stripe, payment, price, intent)
        # A restored database makes the same key again, and must not be handed an intent that has ended.
        once = f"{payment['key']} {payment['created_at'].timestamp()}"
        return str((await stripe.post("payment_intents", intent, once=once))["id"])
    except InvalidRequest as error:
        return PaymentOutcome("failed", error.message)


async def confirm(store: Store, stripe: StripeApi, payment: RowMapping) -> PaymentOutcome | None:
    """Charges the payment method at most once, and returns how the purchase stands.

    It returns None if what it found in Stripe has changed the payment, which must then be read again.
    """
    id, key = payment["stripe_id"], payment["key"]
    intent, ending = await stripe.get("payment_intents", id), _noted_ending(payment)
    if spares.is_unfinished(intent) and not (ending or _decline(intent)):
        if not await recovery.look_first(store, stripe, payment):
            return None
        ending = await _charge(store, stripe, payment)
        if ending and ending.state == "pending":
            return ending
        intent = await stripe.get("payment_intents", id)
    ending = _decline(intent) or ending or PaymentOutcome("failed", "The payment was cancelled in Stripe.")
    if spares.is_unfinished(intent):
        # Only a cancelled intent is sure to take no money. Cancelling clears the reason, so keep that first.
        await store.run(
            payments.note, key, **{"void_reason" if ending.state == "void" else "problem": ending.problem}
        )
        intent = await spares.cancel_intent(stripe, id)
    if intent["status"] == "succeeded":
        return await recovery.grant(store, intent)
    if intent["status"] == "canceled":
        return ending
    is_declined = spares.is_unfinished(intent) and ending.state == "failed"
    return PaymentOutcome("pending", ending.problem if is_declined else None)


async def _charge(store: Store, stripe: StripeApi, payment: RowMapping) -> PaymentOutcome | None:
    """Confirms the intent if its reason still holds. Otherwise it returns why no money was asked for."""
    agreed = await consent.by_the_books(store, payment)
    if isinstance(agreed, PaymentOutcome):
        return agreed
    if objection := await consent.objection_in_stripe(store, stripe, agreed):
        return PaymentOutcome("failed", objection)
    # Stripe may have been slow to answer, so the books have the last word.
    if isinstance(ending := await consent.by_the_books(store, payment), PaymentOutcome):
        return ending
    if await store.run(payments.pause):
        return PaymentOutcome("pending")
    method = {"payment_method": agreed["payment_method_id"], "off_session": True}
    try:
        await stripe.post(f"payment_intents/{payment['stripe_id']}/confirm", method, once=payment["key"])
    except StripeRefused as refusal:
        return PaymentOutcome("failed", refusal.message)
    return None


def _noted_ending(payment: RowMapping) -> PaymentOutcome | None:
    """Returns how the operator or an earlier attempt has decided that the purchase ends."""
    if payment["void_reason"]:
        return PaymentOutcome("void", payment["void_reason"])
    return PaymentOutcome("failed", payment["problem"]) if payment["problem"] else None


def _decline(intent: Json) -> PaymentOutcome | None:
    error = intent.get("last_payment_error") or {}
    codes = (error.get("code"), error.get("decline_code"))
    if intent["status"] == "requires_action" or "authentication_required" in codes:
        remedy = "Buy the pack through Checkout."
        return PaymentOutcome("failed", f"The bank wants the cardholder to authenticate. {remedy}")
    reason = error.get("message") or error.get("code")
    return PaymentOutcome("failed", shorten(f"The payment was declined: {reason}", 500)) if error else None
