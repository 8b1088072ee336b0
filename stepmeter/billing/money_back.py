"""Works out how much of a payment went back to the customer, by refund, credit note or lost dispute.

The sum is made anew from all the facts each time, so a failed refund or a won appeal restores what it took.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction

from stepmeter.billing.facts import (
    ChargeRefund,
    Checkout,
    CreditNote,
    Dispute,
    EventsByObject,
    FailedRefund,
    Invoice,
    InvoicePayment,
    StripeEvent,
    of_kind,
)


def of_purchase(checkout: Checkout, events: Sequence[StripeEvent]) -> Fraction:
    """Returns the share of a pack's payment that was refunded, or lost in a dispute."""
    back = _refunded(events) + _disputed(events)
    paid = max((refund.amount for _, refund in of_kind(ChargeRefund, events)), default=checkout.total or 0)
    return Fraction(back, max(paid, back, 1))


def of_invoice(invoice: Invoice, related: EventsByObject) -> tuple[Fraction, int | None]:
    """Returns the share of a paid invoice that went back, and when its payment was withdrawn, if it was.

    A payment is withdrawn by a lost dispute or a whole refund. That can be less than the invoice's total,
    since the customer's balance may have paid the rest. A partial refund is a discount, and withdraws
    nothing.
    """
    total = invoice.total
    if total is None:
        total = sum(line.amount or 0 for line in invoice.all_lines)
    if total <= 0 or not (
        invoice.forgiven or related.get(invoice.id) or related.get(invoice.payment_id or "")
    ):
        return Fraction(0), None
    noted = of_kind(CreditNote, related.get(invoice.id, ()))
    void = {note.id for _, note in noted if note.is_void}
    notes = {note.id: note for _, note in noted if note.id not in void}.values()
    payments = [related.get(each, ()) for each in payment_ids([invoice], related)]
    before = max(invoice.forgiven, sum(note.before_payment for note in notes))
    after = sum(note.after_payment for note in notes) + sum(map(_disputed, payments))
    after += max(sum(map(_refunded, payments)) - sum(note.refunded for note in notes), 0)
    times = [event.created for events in (*payments, [event for event, _ in noted]) for event in events]
    is_withdrawn = after > 0 and (before + after >= total or any(map(_is_withdrawn, payments)))
    return Fraction(min(before + after, total), total), max(times) if is_withdrawn else None


def payment_ids(invoices: Iterable[Invoice], related: EventsByObject) -> set[str]:
    """Returns the PaymentIntents that paid some invoices.

    Older API versions name the payment on the invoice, and newer ones in an event of its own.
    """
    found: set[str | None] = set()
    for invoice in invoices:
        links = of_kind(InvoicePayment, related.get(invoice.id, ()))
        found |= {invoice.payment_id, *(link.payment_id for _, link in links)}
    return set(filter(None, found))


def _is_withdrawn(events: Sequence[StripeEvent]) -> bool:
    """Says whether a payment was charged back, or wholly refunded."""
    charged = [refund.amount for _, refund in of_kind(ChargeRefund, events)]
    return _disputed(events) > 0 or (bool(charged) and _refunded(events) >= max(charged))


def _refunded(events: Sequence[StripeEvent]) -> int:
    """Returns how much of a charge is refunded.

    Each event gives the total so far. A total from before a refund failed still includes that refund.
    """
    failures = sorted(of_kind(FailedRefund, events), key=lambda each: -each[0].created)
    first_heard = {failure.id: (event.created, failure.amount) for event, failure in failures}.values()
    totals = [
        (max(e.asked_at or 0, e.created), each.amount_refunded) for e, each in of_kind(ChargeRefund, events)
    ]
    if not (failures and totals):
        return max((amount for _, amount in totals), default=0)
    as_of, total = max(totals)
    return max(total - sum(amount for failed_at, amount in first_heard if failed_at >= as_of), 0)


def _disputed(events: Sequence[StripeEvent]) -> int:
    """Returns the sum of the lost disputes. A win is final, because only a loss can be appealed."""
    disputes = sorted((dispute for _, dispute in of_kind(Dispute, events)), key=lambda each: each.amount)
    won = {each.id for each in disputes if not each.is_lost}
    return sum({each.id: each.amount for each in disputes if each.id not in won}.values())
