"""What an organization owes. It is read from our own tables, so Stripe may be away."""

import asyncio
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Literal

from sqlalchemy import RowMapping

from stepmeter.accounts.payments import invoice_amount, minimum_charge
from stepmeter.accounts.store import Store
from stepmeter.billing.api import is_other_mode
from stepmeter.billing.facts import (
    Invoice,
    StripeEvent,
    UnpaidInvoice,
    by_object,
    of_kind,
    read_rows,
)
from stepmeter.billing.history import History
from stepmeter.billing.selling.receipts import PaidItem, StripeDocument, latest_paid
from stepmeter.billing.timeline import in_order
from stepmeter.billing.windows import as_time
from stepmeter.core.money import from_minor_units
from stepmeter.db import billing, organizations, payments
from stepmeter.settings import Settings


@dataclass(frozen=True)
class UninvoicedOverage:
    """Overage that will go on one invoice."""

    amount: Decimal
    """Before tax, and rounded down as the invoice will be."""
    currency: str
    credits_by_price: dict[Decimal, int]
    """Each step keeps the price that admitted it, so a change of plan leaves several prices here."""
    is_due: bool
    """Whether the next sweep invoices it. Otherwise that happens when the present period ends."""
    is_under_minimum: bool
    """Whether it is too little for Stripe to charge, so that it waits for more."""


@dataclass(frozen=True)
class OpenInvoice:
    kind: Literal["plan", "overage"]
    issued_at: datetime
    amount: Decimal
    """An overage invoice's is before tax."""
    currency: str
    is_late: bool
    """Whether its payment has failed or is overdue."""
    document: StripeDocument | None
    """None until Stripe has the invoice."""


@dataclass(frozen=True)
class Dues:
    overage: list[UninvoicedOverage]
    invoices: list[OpenInvoice]


async def dues_of(store: Store, organization_id: str) -> Dues:
    async with store.organization(organization_id) as (connection, _):
        uninvoiced = await payments.to_invoice(connection, organization_id, is_final=True)
        closed = await payments.to_invoice(connection, organization_id)
        collecting = await payments.open_invoices(connection, organization_id)
        rows = [
            *await billing.events_of_subscriptions(connection, organization_id),
            *await billing.events_of_objects(connection, [row["stripe_id"] for row in collecting]),
        ]
        now = await organizations.now(connection)

    def add_up(settings: Settings) -> Dues:
        events = [event for event in read_rows(rows) if not is_other_mode(settings, event.live_mode)]
        settled = {invoice.id for _, invoice in of_kind(Invoice, events)}
        invoices = [*_plan_invoices(settings, events, settled, now), *_overage_invoices(collecting, settled)]
        return Dues(list(_overage(uninvoiced, closed)), invoices)

    return await asyncio.to_thread(add_up, store.settings)


async def find_document(store: Store, organization_id: str, key: str) -> StripeDocument | None:
    """Returns the open invoice or the receipt that a link on the customer's page names."""

    def among(items: Sequence[OpenInvoice | PaidItem]) -> StripeDocument | None:
        return next((each.document for each in items if each.document and each.document.key == key), None)

    owed = among((await dues_of(store, organization_id)).invoices)
    return owed or among(await latest_paid(store, organization_id, among))


def _overage(uninvoiced: Sequence[RowMapping], closed: Sequence[RowMapping]) -> Iterator[UninvoicedOverage]:
    """`closed` are those of the rows whose period is over. They are due unless they come to too little."""
    for currency in sorted({row["currency"] for row in uninvoiced}):
        due = [row for row in closed if row["currency"] == currency]
        if invoice_amount(due, currency) < minimum_charge(currency):
            due = []
        periods = {row["period_id"] for row in due}
        rest = [row for row in uninvoiced if row["currency"] == currency and row["period_id"] not in periods]
        for rows in filter(None, (due, rest)):
            amount = invoice_amount(rows, currency)
            prices = dict.fromkeys(row["price"] for row in rows)
            yield UninvoicedOverage(
                from_minor_units(amount, currency),
                currency,
                {price: sum(row["owed"] for row in rows if row["price"] == price) for price in prices},
                is_due=rows is due,
                is_under_minimum=amount < minimum_charge(currency),
            )


def _overage_invoices(collecting: Sequence[RowMapping], settled: set[str]) -> Iterator[OpenInvoice]:
    for row in collecting:
        if row["stripe_id"] not in settled and not row["void_reason"]:
            yield OpenInvoice(
                "overage",
                row["created_at"],
                from_minor_units(row["amount"], row["currency"]),
                row["currency"],
                is_late=row["state"] == "unpaid",
                document=row["stripe_id"] and StripeDocument("invoice", row["stripe_id"], row["customer_id"]),
            )


def _plan_invoices(
    settings: Settings, events: Sequence[StripeEvent], settled: set[str], now: datetime
) -> Iterator[OpenInvoice]:
    """Leaves out other products' subscriptions, and one whose first payment failed in Checkout."""
    of_plans = [own for own in by_object(events).values() if in_order(own) and History(settings, own).mapped]
    bills = [bill for own in of_plans for _, bill in of_kind(UnpaidInvoice, own)]
    closed = settled | {bill.id for bill in bills if bill.is_written_off}
    # Events come in any order, and a failure is the last word until the invoice is closed.
    for bill in {each.id: each for each in sorted(bills, key=lambda each: -each.due_at)}.values():
        if bill.id not in closed and bill.amount_due and bill.currency:
            yield OpenInvoice(
                "plan",
                as_time(bill.opens_at),
                from_minor_units(bill.amount_due, bill.currency),
                bill.currency,
                is_late=as_time(bill.due_at) < now,
                document=StripeDocument("invoice", bill.id, bill.customer_id),
            )
