"""Collects overage on an invoice of its own, which exists also when the subscription no longer does."""

from contextlib import suppress

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing import replies
from stepmeter.billing.api import Json, StripeApi, StripeRefused
from stepmeter.billing.selling import disputes, recovery, spares
from stepmeter.billing.selling.outcome import (
    CREDITS,
    ORGANIZATION_CREATED,
    SUBSCRIPTION,
    PaymentOutcome,
    marks,
)
from stepmeter.billing.selling.payer import OveragePayer
from stepmeter.db import organizations, payments

_FIRST_ATTEMPT_SECONDS = 86_400
"""The longest that an invoice may wait for Stripe's first attempt before it counts as unpaid."""
_PASSED_OVER = "stepmeter_passed_over"
"""The key in an invoice's metadata that lists the payment methods which are no remedy for a decline."""
_MOST_PASSED_OVER = 12  # So many ids fit in one value of the metadata.
_PAUSED = "stepmeter_paused"
"""The key in an invoice's metadata that says that Stepmeter, not the operator, stopped Stripe's attempts.

Its value is the id of the dispute for which it did so, or "true" for a pause of all collection.
"""
_WRITTEN_OFF = "stepmeter_written_off"
"""The key in an invoice's metadata that says that it is to be marked uncollectible, and never charged."""
_SUBSCRIPTION_IS_PAUSED = "The subscription's collection is paused in Stripe"


async def create(store: Store, stripe: StripeApi, payment: RowMapping) -> str | PaymentOutcome:
    """Makes a draft that holds the overage, and returns its id, or returns why there can be none.

    Every attempt makes a draft of its own, and the id is returned only once Stripe has answered the request
    for its item. So a draft that a lost request may still reach is never stored, and never finalized.
    """
    customer = await stripe.get("customers", payment["customer_id"])
    organization = await store.run(organizations.get, payment["organization_id"])
    if organization is None:
        return PaymentOutcome("void", "The organization was deleted.")
    if customer.get("deleted"):
        problem = f"The Stripe customer {customer['id']} was deleted."
        if organization["stripe_customer_id"] != customer["id"]:
            return PaymentOutcome("void", problem)
        return PaymentOutcome("unpaid", f"{problem} Set another.")
    payer = await OveragePayer.look_up(store, stripe, payment, customer)
    item_terms = await payer.item_terms(stripe)
    metadata = marks(payment) | {
        ORGANIZATION_CREATED: str(organization["created_at"].timestamp()),
        SUBSCRIPTION: payment["subscription_id"],
        _PASSED_OVER: " ".join(filter(None, (payer.method(), payer.customers_default))),
    }
    wanted = {"customer": customer["id"], "currency": payment["currency"], "metadata": metadata}
    wanted |= {"auto_advance": False, "pending_invoice_items_behavior": "exclude", **payer.invoice_terms()}
    draft = None
    try:
        draft = await stripe.post("invoices", wanted)
        await _add_item(stripe, payment, draft["id"], item_terms, payer.is_taxed_automatically)
    except StripeRefused as refusal:
        if draft:
            await spares.delete_draft(stripe, draft["id"])
        return PaymentOutcome("unpaid", refusal.message)
    return str(draft["id"])


async def _add_item(stripe: StripeApi, payment: RowMapping, id: str, terms: Json, is_taxed: bool) -> None:
    item = {name: payment[name] for name in ("amount", "currency", "description")} | terms
    item |= {"customer": payment["customer_id"], "invoice": id}
    item["period"] = {side: int(payment[f"{side}s_at"].timestamp()) for side in ("start", "end")}
    try:
        await stripe.post("invoiceitems", item)
    except StripeRefused:
        if not is_taxed or item.get("tax_behavior"):
            raise
        # Neither the plan's price nor the account says whether prices include tax, so it is added.
        await stripe.post("invoiceitems", item | {"tax_behavior": "exclusive"})


async def confirm(store: Store, stripe: StripeApi, payment: RowMapping) -> PaymentOutcome | None:
    """Finalizes the draft or follows the invoice, and returns how the payment stands.

    It returns None if the payment has given up this draft, for another or for an invoice found in Stripe.
    """
    id, problem = payment["stripe_id"], None
    invoice = await stripe.find("invoices", id)
    if invoice and payment["void_reason"]:
        invoice = await _call_off(stripe, id)
    if invoice is None:
        # Another account's key would not find it either.
        await stripe.get("customers", payment["customer_id"])
        if not await recovery.look_first(store, stripe, payment):
            return None
        return PaymentOutcome("void", payment["void_reason"] or "The draft was deleted in Stripe.")
    if invoice["status"] == "draft":
        if CREDITS not in invoice["metadata"]:
            # Release 0.2 stored a draft before it sent the item, so a lost request may still reach this one.
            await store.run(payments.unbind, payment["key"], id)
            return None
        if not await recovery.look_first(store, stripe, payment):
            return None
        if await store.run(payments.pause):
            return PaymentOutcome(payment["state"], payment["problem"])
        result = await _advance_draft(store, stripe, payment, invoice)
        if isinstance(result, PaymentOutcome):
            return result
        problem, invoice = result, await stripe.get("invoices", id)
    if invoice["status"] == "open" and _WRITTEN_OFF in invoice["metadata"]:
        with suppress(StripeRefused):  # It has been marked, paid or voided, or it is being paid.
            await stripe.post(f"invoices/{id}/mark_uncollectible", {})
        invoice = await stripe.get("invoices", id)
    if invoice["status"] == "open":
        return await _follow(store, stripe, payment, invoice)
    return await _outcome(store, payment, invoice, problem)


async def _call_off(stripe: StripeApi, id: str) -> Json | None:
    """Deletes a draft or voids an invoice, unless it is too late, and returns what is left of it."""
    if await spares.delete_draft(stripe, id) is None:
        return None
    with suppress(StripeRefused):  # It is void, paid or being paid.
        await stripe.post(f"invoices/{id}/void", {})
    return await stripe.get("invoices", id)


async def _advance_draft(
    store: Store, stripe: StripeApi, payment: RowMapping, draft: Json
) -> PaymentOutcome | str | None:
    """Does with a draft what Stripe would do with a new invoice of the subscription.

    It returns the outcome if the draft is kept or deleted, and otherwise what stood in the way of finalizing.
    """
    customer = await stripe.get("customers", payment["customer_id"])
    behavior = None
    if _WRITTEN_OFF in draft["metadata"]:
        behavior = "mark_uncollectible"
    elif not customer.get("deleted"):
        behavior = (await OveragePayer.look_up(store, stripe, payment, customer)).pause_behavior
    if behavior is None:
        if dispute := await _dispute(store, stripe, payment, draft):
            # The overage is still owed, so the customer gets an invoice that it can pay by itself.
            await stripe.post(f"invoices/{draft['id']}", {"metadata": {_PAUSED: dispute}})
        return await _finalize(stripe, payment, draft, collects=dispute is None)
    if behavior == "mark_uncollectible":
        # The mark comes first, so that an invoice which a crash leaves open is not charged.
        await stripe.post(f"invoices/{draft['id']}", {"metadata": {_WRITTEN_OFF: "true"}})
        return await _finalize(stripe, payment, draft, collects=False)
    if behavior == "void":
        is_deleted = await _call_off(stripe, draft["id"]) is None
        return PaymentOutcome("void", f"{_SUBSCRIPTION_IS_PAUSED}, so it was voided.") if is_deleted else None
    return PaymentOutcome("pending", f"{_SUBSCRIPTION_IS_PAUSED}, so the invoice is kept as a draft.")


async def _dispute(store: Store, stripe: StripeApi, payment: RowMapping, invoice: Json) -> str | None:
    """Returns the id of a dispute that forbids charging an invoice. One that is sent charges nothing."""

    def counts(lost: Json) -> bool:
        has_waited_for_it = lost["id"] == invoice["metadata"].get(_PAUSED)
        return has_waited_for_it or disputes.is_since(lost, payment["starts_at"])

    return None if invoice.get("due_date") else await disputes.find(store, stripe, payment, counts)


async def _finalize(stripe: StripeApi, payment: RowMapping, draft: Json, *, collects: bool) -> str | None:
    """Returns what stood in the way, if anything did."""
    if [line["amount"] for line in draft["lines"]["data"]] != [payment["amount"]]:
        return f"The draft {draft['id']} does not hold just the overage. Finalize or delete it in Stripe."
    try:
        await stripe.post(f"invoices/{draft['id']}/finalize", {"auto_advance": collects}, once=payment["key"])
    except StripeRefused as refusal:
        return refusal.message
    return None


async def _follow(store: Store, stripe: StripeApi, payment: RowMapping, invoice: Json) -> PaymentOutcome:
    """Looks after an open invoice, which Stripe collects by itself."""
    id, is_paused = invoice["id"], await store.run(payments.pause) is not None
    marked = invoice["metadata"].get(_PAUSED)
    if is_paused:  # A pause must work without asking for disputes, so it goes by what was known before.
        dispute = None if marked == "true" else marked
    else:
        dispute = await _dispute(store, stripe, payment, invoice)
    mark = dispute or ("true" if is_paused else "")
    must_resume = bool(marked) and not mark
    # An invoice whose attempts were already off is not marked, so that resuming does not switch them on.
    if must_resume or (mark and invoice["auto_advance"]) or (dispute and marked not in (None, dispute)):
        change = {"auto_advance": must_resume, "metadata": {_PAUSED: mark}}
        with suppress(StripeRefused):  # It has just been paid or voided.
            await stripe.post(f"invoices/{id}", change)
    if dispute and not await _is_being_debited(stripe, id):
        reason = f"A payment of the customer is disputed ({dispute}), so the invoice {id} is not charged."
        return PaymentOutcome("unpaid", f"{reason} Have it paid, or void it in Stripe.")
    if not _is_late(invoice, await replies.clock(store)) or await _is_being_debited(stripe, id):
        return PaymentOutcome("pending")
    if (is_paused or must_resume) and not invoice["attempted"]:  # The delay is ours, not the customer's.
        return PaymentOutcome(payment["state"], payment["problem"])
    may_charge = not (mark or invoice.get("due_date") or payment["double_of"] or payment["void_reason"])
    if may_charge and await _try_new_method(store, stripe, payment, invoice):
        invoice = await stripe.get("invoices", id)
        if invoice["status"] == "open" and await _is_being_debited(stripe, id):
            return PaymentOutcome("pending")
    return await _outcome(store, payment, invoice)


def _is_late(invoice: Json, now: float) -> bool:
    if invoice.get("due_date"):
        return bool(now > invoice["due_date"])
    return bool(
        invoice["attempted"] or now > invoice["status_transitions"]["finalized_at"] + _FIRST_ATTEMPT_SECONDS
    )


async def is_too_late_to_void(stripe: StripeApi, id: str) -> bool:
    invoice = await stripe.find("invoices", id)
    if invoice and invoice["status"] == "open":
        return await _is_being_debited(stripe, id)
    return invoice is not None and invoice["status"] == "paid"


async def _is_being_debited(stripe: StripeApi, id: str) -> bool:
    """While a bank debit is under way, its invoice looks like a declined one. Only the payment differs."""
    for each in await stripe.newest("invoice_payments", invoice=id):
        intent_id = each["payment"].get("payment_intent")
        if intent_id and (await stripe.get("payment_intents", intent_id))["status"] == "processing":
            return True
    return False


async def _try_new_method(store: Store, stripe: StripeApi, payment: RowMapping, invoice: Json) -> bool:
    """Moves a declined invoice to a method that the customer has since added or chosen, and tries it."""
    customer = await stripe.get("customers", payment["customer_id"])
    if customer.get("deleted"):
        return False
    payer = await OveragePayer.look_up(store, stripe, payment, customer)
    passed_over = invoice["metadata"].get(_PASSED_OVER, "").split()
    method = payer.method([*passed_over, invoice.get("default_payment_method") or ""], invoice["created"])
    if method is None:
        return False
    route, listed = f"invoices/{invoice['id']}", " ".join([*passed_over, method][-_MOST_PASSED_OVER:])
    with suppress(StripeRefused):  # A decline shows on the invoice.
        await stripe.post(f"{route}/pay", {"payment_method": method}, once=payment["key"])
    with suppress(StripeRefused):  # It has been paid.
        await stripe.post(route, {"default_payment_method": method, "metadata": {_PASSED_OVER: listed}})
    return True


async def _outcome(
    store: Store, payment: RowMapping, invoice: Json, problem: str | None = None
) -> PaymentOutcome:
    if invoice["status"] == "paid":
        await replies.record(store, "invoice", invoice)
        return PaymentOutcome("paid")
    if invoice["status"] == "void":
        return PaymentOutcome("void", payment["void_reason"] or "The invoice was voided in Stripe.")
    if invoice["status"] == "uncollectible" and _WRITTEN_OFF in invoice["metadata"]:
        return PaymentOutcome("void", f"{_SUBSCRIPTION_IS_PAUSED}, so the invoice was marked uncollectible.")
    remedy = "Have it paid, or void it in Stripe."
    return PaymentOutcome("unpaid", problem or f"The invoice {invoice['id']} is unpaid. {remedy}")
