"""Buys an automatic top-up, as a PaymentIntent on the card that the organization agreed to."""

from contextlib import suppress

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing import replies
from stepmeter.billing.api import Json, StripeApi, StripeRefused
from stepmeter.billing.selling import catalog
from stepmeter.billing.selling.outcome import PaymentOutcome, marks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import shorten
from stepmeter.db import billing, organizations, payments

_CHANGED = PaymentOutcome("failed", "The pack's price or credits are no longer those that were agreed to.")
_UNDECIDED = ("requires_payment_method", "requires_confirmation", "requires_action")


def is_agreed(agreement: RowMapping | None, payment: RowMapping) -> bool:
    """Says whether the agreement from which a purchase came is still in force."""
    return agreement is not None and agreement["agreed_at"] <= payment["created_at"]


async def _consent(store: Store, payment: RowMapping) -> RowMapping | PaymentOutcome:
    """Returns the agreement under which a purchase may go on, or else the outcome that ends it."""
    async with store.database.transaction() as connection:
        agreed = await payments.agreement(connection, payment["organization_id"])
        organization = await organizations.get(connection, payment["organization_id"])
    if not (organization and agreed and is_agreed(agreed, payment)):
        return PaymentOutcome("void", "Automatic top-ups were changed or switched off first.")
    if organization["stripe_customer_id"] != payment["customer_id"]:
        return PaymentOutcome("failed", "The organization's Stripe customer has changed.")
    if agreed["was_taken_back"]:  # Or else each refund would buy the pack again.
        return PaymentOutcome("failed", "An earlier top-up was refunded, disputed or revoked.")
    pack = store.settings.packs.get(agreed["pack"])
    return agreed if pack and pack.credits == agreed["credits"] else _CHANGED


async def create(store: Store, stripe: StripeApi, payment: RowMapping) -> str | PaymentOutcome:
    """Creates an unconfirmed PaymentIntent and returns its id, or returns why the purchase ends."""
    agreed = await _consent(store, payment)
    if isinstance(agreed, PaymentOutcome):
        return agreed
    try:
        offer = await catalog.offer(store.settings, stripe, agreed["pack"])
        if any(value != agreed[name] for name, value in offer.items()):
            return _CHANGED
        intent = {name: payment[name] for name in ("amount", "currency", "description")}
        intent |= {"customer": payment["customer_id"], "metadata": marks(payment) | {"pack": offer["pack"]}}
        # Or else Stripe wants a page to return to.
        intent["automatic_payment_methods"] = {"enabled": True, "allow_redirects": "never"}
        return str((await stripe.post("payment_intents", intent, once=payment["key"]))["id"])
    except InvalidRequest as error:
        return PaymentOutcome("failed", error.message)


async def confirm(store: Store, stripe: StripeApi, payment: RowMapping) -> PaymentOutcome:
    """Charges the card at most once, and returns how the purchase stands."""
    id, problem = payment["stripe_id"], payment["problem"]
    intent = await stripe.get("payment_intents", id)
    agreed = await _consent(store, payment)
    is_untried = intent["status"] in _UNDECIDED and not (problem or _decline(intent))
    if is_untried and not isinstance(agreed, PaymentOutcome):
        card = {"payment_method": agreed["payment_method_id"], "off_session": True}
        try:
            await stripe.post(f"payment_intents/{id}/confirm", card, once=payment["key"])
        except StripeRefused as refusal:
            problem = refusal.message
        intent = await stripe.get("payment_intents", id)
    problem = _decline(intent) or problem
    if intent["status"] in _UNDECIDED:
        # Only a cancelled intent is sure to take no money. Cancelling clears the reason, so keep that.
        await store.run(payments.note, payment["key"], problem)
        with suppress(StripeRefused):
            await stripe.post(f"payment_intents/{id}/cancel", {})
        intent = await stripe.get("payment_intents", id)
    if intent["status"] == "succeeded":
        return await _grant(store, intent)
    if intent["status"] != "canceled":
        return PaymentOutcome("pending", problem if intent["status"] in _UNDECIDED else None)
    if isinstance(agreed, PaymentOutcome) and not problem:
        return agreed
    return PaymentOutcome("failed", problem or "The payment was cancelled in Stripe.")


def _decline(intent: Json) -> str | None:
    error = intent.get("last_payment_error") or {}
    if intent["status"] == "requires_action" or "authentication_required" in map(
        error.get, ("code", "decline_code")
    ):
        return "The bank wants the cardholder to authenticate. Buy the pack through Checkout."
    reason = error.get("message") or error.get("code")
    return shorten(f"The payment was declined: {reason}", 500) if error else None


async def _grant(store: Store, intent: Json) -> PaymentOutcome:
    await replies.record(store, "payment_intent", intent)
    stored = await store.run(billing.get_object, intent["id"])
    if stored and stored["grant_id"]:
        return PaymentOutcome("paid")
    if any(row["dismissal"] for row in await store.run(billing.events_of_objects, [intent["id"]])):
        return PaymentOutcome("paid", "Its pack was left for the operator to grant.")
    # It stays open, so that nothing more is bought for a balance that has not grown.
    return PaymentOutcome(
        "pending", "It is paid, but its pack is not granted. See `stepmeter billing unresolved`."
    )
