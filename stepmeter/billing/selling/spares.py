"""Gets rid of a draft invoice or an unconfirmed PaymentIntent, so that nothing can ever make it move money.

A request that lost its connection can still reach Stripe later. It does no harm once its object is gone.
"""

from contextlib import suppress

from stepmeter.billing.api import Json, StripeApi, StripeRefused

UNCONFIRMED = ("requires_payment_method", "requires_confirmation", "requires_action")
"""The statuses of a PaymentIntent that has taken no money, but still could."""


def is_unfinished(payload: Json) -> bool:
    return payload["status"] in ("draft", *UNCONFIRMED)


async def delete_draft(stripe: StripeApi, id: str) -> Json | None:
    """Deletes a draft invoice. If it has been finalized and so cannot be deleted, this returns it."""
    invoice = await stripe.find("invoices", id)
    if invoice and invoice["status"] == "draft":
        # Stripe does not promise that items go with their draft, and a stray one joins the next renewal.
        for line in invoice["lines"]["data"]:
            if item := ((line.get("parent") or {}).get("invoice_item_details") or {}).get("invoice_item"):
                with suppress(StripeRefused):
                    await stripe.delete("invoiceitems", item)
        try:
            await stripe.delete("invoices", id)
            return None
        except StripeRefused:
            invoice = await stripe.find("invoices", id)
    return invoice if invoice and invoice["status"] != "draft" else None


async def cancel_intent(stripe: StripeApi, id: str) -> Json:
    """Cancels a PaymentIntent unless it is too late for that, and returns it as it is then."""
    with suppress(StripeRefused):
        await stripe.post(f"payment_intents/{id}/cancel", {})
    return await stripe.get("payment_intents", id)
