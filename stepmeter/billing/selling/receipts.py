"""An organization's payments, by the events that Stripe has sent, and the way to their receipts."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from typing import Literal

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.billing import money_back, packs, readings, revenue
from stepmeter.billing.api import connect, is_other_mode
from stepmeter.billing.facts import (
    Checkout,
    EventsByObject,
    Invoice,
    StripeEvent,
    by_object,
    of_kind,
    read_rows,
)
from stepmeter.billing.history import History
from stepmeter.billing.windows import as_time
from stepmeter.core.money import from_minor_units
from stepmeter.core.text import digest
from stepmeter.db import billing
from stepmeter.settings import Settings

_FIRST_READING = 64
"""The rows of revenue that are read at first. They normally fill a page of payments."""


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


async def latest_paid(
    store: Store, organization_id: str, is_enough: Callable[[list[PaidItem]], object]
) -> list[PaidItem]:
    """Returns an organization's payments, newest first. It reads back only until `is_enough` accepts them."""

    async def read(connection: AsyncConnection) -> list[PaidItem]:
        count = _FIRST_READING
        while True:
            rows, since = await billing.events_of_latest_payments(connection, organization_id, count)
            own = await readings.with_related(connection, "", rows, await asyncio.to_thread(read_rows, rows))
            events = [
                e for e in own.events + own.related_events if not is_other_mode(store.settings, e.live_mode)
            ]
            items = await asyncio.to_thread(_paid_items, store.settings, events)
            items = [each for each in items if since is None or each.paid_at >= since]
            if since is None or is_enough(items):
                return items
            count *= 4

    return await store.run(read)


def _paid_items(settings: Settings, events: Sequence[StripeEvent]) -> list[PaidItem]:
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
    # An invoice can be stored twice, and a copy that release 0.1 stored has no total.
    copies = sorted(
        of_kind(Invoice, events), key=lambda each: (each[1].total is not None, not each[0].asked_at)
    )
    plans, paid_at = History(settings, events).plans if copies else {}, revenue.times_paid(events)
    for invoice in {each.id: each for _, each in copies}.values():
        if invoice.total is not None and invoice.total <= 0:
            continue
        bought = [line.price or "" for line in invoice.all_lines if line.effect == "buys"]
        plan = next((plans[price] for price in bought if price in plans), None)
        yield PaidItem(
            "overage" if invoice.is_overage else "plan" if plan else "other",
            plan,
            None,
            as_time(paid_at[invoice.id]),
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
