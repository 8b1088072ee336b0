"""Finds out how an invoice for several months was paid, and whether that money has gone back since.

A dispute or refund names only its payment. The event that links a payment to its invoice is kept for 30 days,
so for a year that was paid before then, Stripe has to be asked. Otherwise the year would go on refilling
after a chargeback.
"""

from collections.abc import Sequence
from urllib.parse import quote

from stepmeter.accounts.store import Store
from stepmeter.billing import money_back, payloads, readings
from stepmeter.billing.api import Json, StripeApi
from stepmeter.billing.facts import Fact, Invoice, InvoicePayment, StripeEvent, of_kind

_LONGEST_MONTH_SECONDS = 32 * 86_400


def with_months_to_come(events: Sequence[StripeEvent], now: float) -> dict[str, Invoice]:
    """Picks the paid invoices among a subscription's events that are for several months, and not yet over."""
    return {
        invoice.id: invoice
        for _, invoice in of_kind(Invoice, events)
        if invoice.total != 0
        and any(
            line.effect == "buys" and line.end > max(now, line.start + _LONGEST_MONTH_SECONDS)
            for line in invoice.all_lines
        )
    }


async def without_known_payment(store: Store, subscription_id: str, now: float) -> list[Invoice]:
    """Picks those of a subscription's invoices with months to come that name no payment."""
    own = await store.run(readings.whole_object, subscription_id, [])
    invoices, related = with_months_to_come(own.events, now), own.by_object()
    return [each for each in invoices.values() if not money_back.payment_ids([each], related)]


async def missed_facts(stripe: StripeApi, invoice_id: str) -> list[Fact]:
    """Fetches an invoice's credit notes, its payments' disputes and refunds, and the links to the payments.

    The links come last. Once one is stored the invoice is not asked about again, so a pass that is cut off
    halfway must not have stored it.
    """
    invoice = await stripe.read(f"invoices/{quote(invoice_id, safe='')}", expand=["payments"])
    payments: list[Json] = (invoice.get("payments") or {}).get("data", [])
    read = [
        payloads.read_object("invoice_payment", each) for each in payments if each.get("status") == "paid"
    ]
    links = [each for each in read if isinstance(each, InvoicePayment)]
    lists = [(kind, {"payment_intent": each.payment_id}) for each in links for kind in ("dispute", "charge")]
    if links and invoice.get("post_payment_credit_notes_amount"):
        lists.append(("credit_note", {"invoice": invoice_id}))
    found = [
        payloads.read_object(kind, each)
        for kind, filters in lists
        for each in await stripe.newest(f"{kind}s", **filters)
    ]
    return [*filter(None, found), *links]
