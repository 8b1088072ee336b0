"""An organization's payments, by the events that Stripe has sent, and the way to their receipts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import Literal

from stepmeter.accounts.store import Store
from stepmeter.billing import money_back, packs
from stepmeter.billing.api import connect
from stepmeter.billing.facts import Checkout, EventsByObject, Invoice, StripeEvent, by_object, of_kind
from stepmeter.billing.history import History
from stepmeter.billing.windows import as_time
from stepmeter.core.money import from_minor_units
from stepmeter.core.text import digest
from stepmeter.db import billing
from stepmeter.settings import Settings


@dataclass(frozen=True)
class StripeDocument:
    """An invoice or a PaymentIntent, for which Stripe has a page."""

    kind: Literal["invoice", "payment"]
    stripe_id: str
    customer_id: str | None

    @property
    def key(self) -> str:
        """Names it on a customer's page, which shows none of Stripe's ids."""
        return digest(self.stripe_id)[:20]


@dataclass(frozen=True)
class PaidItem:
    kind: Literal["plan", "pack", "top_up", "overage", "other"]
    name: str | None
    """Of the plan or the pack."""
    credits: int | None
    """What a pack held."""
    paid_at: datetime
    amount: Decimal | None
    """With tax. Release 0.1 did not keep it."""
    returned: Decimal | None
    """The part that went back, by a refund, a credit note or a dispute."""
    currency: str
    document: StripeDocument | None


def paid_items(settings: Settings, events: Sequence[StripeEvent]) -> list[PaidItem]:
    """Returns each paid invoice, pack and top-up once, newest first."""
    related = by_object(events)
    # A pack's own invoice is for the same money as its Checkout session.
    of_packs = {sale.invoice_id for _, sale in packs.purchases(events) if not sale.is_subscription}
    items: list[PaidItem] = []
    for id, own in related.items():
        if id not in of_packs:
            items += [*_pack(own), *_invoices(settings, own, related)]
    return sorted(items, key=lambda item: item.paid_at)[::-1]


async def page_in_stripe(store: Store, organization_id: str, document: StripeDocument) -> str | None:
    """Returns the address of the receipt or invoice. These addresses expire, so none is stored."""
    payer = await store.run(billing.organization_of_customer, document.customer_id)
    if payer not in (None, organization_id):
        return None  # The page would show the address and the card of the organization that pays.
    async with connect(store.settings) as stripe:
        if document.kind == "invoice":
            return (await stripe.find("invoices", document.stripe_id) or {}).get("hosted_invoice_url")
        charges = await stripe.newest("charges", payment_intent=document.stripe_id)
    return next((each["receipt_url"] for each in charges if each.get("receipt_url")), None)


def _pack(events: Sequence[StripeEvent]) -> Iterator[PaidItem]:
    if sales := [(event, sale) for event, sale in packs.purchases(events) if not sale.is_subscription]:
        sale = max((each for _, each in sales), key=lambda each: each.total is not None)
        yield PaidItem(
            "top_up" if sale.id.startswith("pi_") else "pack",
            sale.pack,
            sale.credits,
            as_time(min(event.created for event, _ in sales)),
            *_money(sale, money_back.of_purchase(sale, events)),
            _receipt_of(sale),
        )


def _receipt_of(sale: Checkout) -> StripeDocument | None:
    if sale.invoice_id:
        return StripeDocument("invoice", sale.invoice_id, sale.customer_id)
    return None if sale.total == 0 else StripeDocument("payment", sale.object_id, sale.customer_id)


def _invoices(
    settings: Settings, events: Sequence[StripeEvent], related: EventsByObject
) -> Iterator[PaidItem]:
    # An invoice can be stored twice. A webhook's copy is dated when it was paid, so that one comes last.
    copies = sorted(
        of_kind(Invoice, events), key=lambda each: (each[1].total is not None, not each[0].asked_at)
    )
    plans = History(settings, events, ()).plans if copies else {}
    for event, invoice in {each[1].id: each for each in copies}.values():
        if invoice.total is not None and invoice.total <= 0:
            continue
        bought = [line.price or "" for line in invoice.all_lines if line.effect == "buys"]
        plan = next((plans[price] for price in bought if price in plans), None)
        yield PaidItem(
            "overage" if invoice.is_overage else "plan" if plan else "other",
            plan,
            None,
            as_time((invoice.created if event.asked_at else None) or event.created),
            *_money(invoice, money_back.of_invoice(invoice, related)[0]),
            StripeDocument("invoice", invoice.id, invoice.customer_id),
        )


def _money(paid: Checkout | Invoice, share_back: Fraction) -> tuple[Decimal | None, Decimal | None, str]:
    """Returns the amount, the part of it that went back, and the currency."""
    if paid.total is None or paid.currency is None:
        return None, None, ""
    amount, back = (
        from_minor_units(each, paid.currency) for each in (paid.total, round(paid.total * share_back))
    )
    return amount, back, paid.currency
