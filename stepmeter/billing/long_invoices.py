"""Finds out how an invoice for several months was paid, and whether that money has gone back since.

A dispute or refund names only its payment. The event that links a payment to its invoice is kept for 30 days,
so for a year that was paid before then, Stripe has to be asked. Otherwise the year would go on refilling
after a chargeback.
"""

from collections.abc import Sequence
from urllib.parse import quote

from stepmeter.accounts.store import Store
from stepmeter.billing import money_back, payloads
from stepmeter.billing.api import Json, StripeApi
from stepmeter.billing.facts import Fact, Invoice, InvoicePayment, StripeEvent, by_object, of_kind, read_rows
from stepmeter.db import billing

_LONGEST_MONTH_SECONDS = 32 * 86_400


async def without_known_payment(store: Store, events: Sequence[StripeEvent], now: float) -> list[Invoice]:
    """Picks the paid invoices among a subscription's events that have months to come, and name no payment."""
    invoices = {
        invoice.id: invoice
        for _, invoice in of_kind(Invoice, events)
        if invoice.total != 0
        and any(
            line.effect == "buys" and line.end > max(now, line.start + _LONGEST_MONTH_SECONDS)
            for line in invoice.all_lines
        )
    }
    if not invoices:
        return []
    related = by_object(read_rows(await store.run(billing.events_of_objects, list(invoices))))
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
