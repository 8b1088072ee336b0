"""Bills overage on an invoice of its own, which works even after the subscription has ended."""

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing import replies
from stepmeter.billing.api import Json, StripeApi, StripeRefused
from stepmeter.billing.selling.outcome import PaymentOutcome, marks
from stepmeter.db import organizations

_FIRST_ATTEMPT_SECONDS = 86_400
"""The longest that an invoice may wait for Stripe's first attempt before it counts as unpaid."""


async def create(store: Store, stripe: StripeApi, payment: RowMapping) -> str | PaymentOutcome:
    """Creates an empty draft and returns its id, or returns why the payment cannot go on."""
    customer = await stripe.get("customers", payment["customer_id"])
    if customer.get("deleted"):
        organization = await store.run(organizations.get, payment["organization_id"])
        is_replaced = organization and organization["stripe_customer_id"] != customer["id"]
        problem = f"The Stripe customer {customer['id']} was deleted."
        return (
            PaymentOutcome("void", problem)
            if is_replaced
            else PaymentOutcome("unpaid", f"{problem} Set another.")
        )
    draft = {
        "customer": customer["id"],
        "currency": payment["currency"],
        "auto_advance": False,
        "pending_invoice_items_behavior": "exclude",
        "metadata": marks(payment),
        **await _way_to_pay(stripe, customer),
    }
    try:
        return str((await stripe.post("invoices", draft, once=payment["key"]))["id"])
    except StripeRefused as refusal:
        return PaymentOutcome("unpaid", refusal.message)


async def _way_to_pay(stripe: StripeApi, customer: Json) -> Json:
    """Copies the latest subscription's tax and payment settings, which an invoice does not inherit."""
    latest: Json = next(iter(await stripe.newest("subscriptions", customer=customer["id"], status="all")), {})
    way = {
        "automatic_tax": {"enabled": True} if (latest.get("automatic_tax") or {}).get("enabled") else None,
        "default_tax_rates": [rate["id"] for rate in latest.get("default_tax_rates") or ()] or None,
    }
    if latest.get("collection_method") == "send_invoice":
        return way | {
            "collection_method": "send_invoice",
            "days_until_due": latest.get("days_until_due") or 30,
        }
    saved = [each["id"] for each in await stripe.newest("payment_methods", customer=customer["id"])]
    defaults = (
        each.get("default_payment_method") for each in (latest, customer.get("invoice_settings") or {})
    )
    return way | {"default_payment_method": next((id for id in (*defaults, *saved) if id in saved), None)}


async def confirm(store: Store, stripe: StripeApi, payment: RowMapping) -> PaymentOutcome:
    """Finalizes the payment's invoice if it is still a draft, and returns how it stands."""
    id, problem = payment["stripe_id"], None
    invoice = await stripe.find("invoices", id)
    if invoice is None:
        # Another account's key would not find it either.
        await stripe.get("customers", payment["customer_id"])
        return PaymentOutcome("void", "The draft was deleted in Stripe.")
    if invoice["status"] == "draft":
        try:
            problem = await _finalize(stripe, payment, invoice)
        except StripeRefused as refusal:
            problem = refusal.message
        invoice = await stripe.get("invoices", id)
    match invoice["status"]:
        case "paid":
            await replies.record(store, "invoice", invoice)
            return PaymentOutcome("paid")
        case "void":
            return PaymentOutcome("void", "The invoice was voided in Stripe.")
        case "open" if not _is_late(invoice, await replies.clock(store)):
            return PaymentOutcome("pending")
    return PaymentOutcome(
        "unpaid", problem or f"The invoice {id} is unpaid. Have it paid, or void it in Stripe."
    )


async def _finalize(stripe: StripeApi, payment: RowMapping, draft: Json) -> str | None:
    """Puts the overage on a draft and finalizes it. Returns the reason if the draft holds anything else."""
    id, key = draft["id"], payment["key"]
    if not draft["lines"]["data"]:
        item = {name: payment[name] for name in ("amount", "currency", "description")}
        item["period"] = {side: int(payment[f"{side}s_at"].timestamp()) for side in ("start", "end")}
        await stripe.post(
            "invoiceitems", item | {"customer": payment["customer_id"], "invoice": id}, once=key
        )
        draft = await stripe.get("invoices", id)
    if [line["amount"] for line in draft["lines"]["data"]] != [payment["amount"]]:
        return f"The draft {id} does not hold just the overage. Finalize or delete it in Stripe."
    await stripe.post(f"invoices/{id}/finalize", {"auto_advance": True}, once=key)
    return None


def _is_late(invoice: Json, now: float) -> bool:
    if invoice.get("due_date"):
        return bool(now > invoice["due_date"])
    return bool(
        invoice["attempted"] or now > invoice["status_transitions"]["finalized_at"] + _FIRST_ATTEMPT_SECONDS
    )
