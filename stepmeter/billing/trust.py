"""Finds the time that a subscription has before it is paid for, so that slow payers are not cut off.

Three things are open on trust while the subscription is active:

- its first billing period;
- a renewal whose invoice was sent to the customer, and is not overdue;
- a renewal whose finalized invoice is still being collected, as a bank debit is for days.
"""

from collections.abc import Iterator
from itertools import pairwise

from stepmeter.billing.facts import StripeEvent, UnpaidInvoice
from stepmeter.billing.history import Cycle, History
from stepmeter.billing.spans import SLACK, PlanSpan

_DRAFT_SECONDS = 3600
"""How long Stripe keeps a renewal's invoice as a draft before it finalizes it."""


def trusted(history: History, paid: list[PlanSpan], now: int) -> list[PlanSpan]:
    """Returns the spans that are open on trust at `now`. `paid` are those that invoices have bought."""
    if not history.cycles:
        return []
    first, status = history.cycles[0], history.mapped[-1][1].terms.status
    is_first_unpaid = all(each.start > first.item.start + SLACK for each in paid)
    if status == "past_due" and first.terms.is_invoiced and is_first_unpaid:
        return _open_when_overdue(history, paid)
    has_first = is_first_unpaid and (status == "active" or _outlived_first_period(history))
    return [
        *([_first_period(history, paid)] if has_first else ()),
        *(_renewals(history, paid, now) if status == "active" else ()),
    ]


def last_opened(history: History, now: int) -> int | None:
    """Returns the start of the latest renewal that was ever open on trust, even if it is open no more."""
    starts = [
        cycle.item.start
        for cycle in history.cycles_as_billed
        if cycle.terms.status == "active"
        and (
            _is_sent_renewal(history, cycle, [])
            or any(each.due_at for _, each in invoices_of(history, cycle))
        )
    ]
    return max((start for start in starts if start <= now), default=None)


def next_renewal(history: History, covered_until: int) -> int | None:
    """Returns when the renewal falls that is to follow the time already open, or None if it has failed."""
    terms = history.mapped[-1][1].terms
    item = history.plan_item(terms)
    if item is None or terms.status == "past_due":
        return None
    if item.start < covered_until - SLACK:
        return max(item.end, covered_until)
    invoices = invoices_of(history, Cycle(item.start, terms, item))
    return item.start if all(each.due_at for _, each in invoices) else None


def _first_period(history: History, paid: list[PlanSpan]) -> PlanSpan:
    """Returns the first billing period, as far as the moment at which its invoice failed or fell due.

    Stripe can leave a subscription active after that, and a year must then not go on refilling.
    """
    cycle = history.cycles[0]
    item, ends = cycle.item, [each.start for each in paid if not each.is_proration]
    last_days: dict[str, int] = {}
    for event, invoice in invoices_of(history, cycle):
        if not invoice.due_at or cycle.terms.is_invoiced:
            moment = invoice.due_at or event.created
            last_days[invoice.id] = min(moment, last_days.get(invoice.id, moment))
    if last_days:
        # An invoice that is revised is voided, and another takes its place.
        ends.append(max(*last_days.values(), item.start + 1))
    return PlanSpan(item.start, min([item.end, *ends]), item.price, item.quantity)


def _outlived_first_period(history: History) -> bool:
    """Says whether a card's first period must have been paid, since it stayed active into the second."""
    during = [each.terms for each in history.cycles if each.item.start < history.cycles[0].item.end - SLACK]
    return len(during) < len(history.cycles) and all(
        each.status == "active" and not each.is_invoiced for each in during
    )


def _open_when_overdue(history: History, paid: list[PlanSpan]) -> list[PlanSpan]:
    """Returns what a subscriber keeps whose first sent invoice is overdue: the month that was open then.

    There is no paid month to fall back on, and a customer on net-30 terms is often a few days late.
    """
    since = min((each.seen_at for each in history.cycles if each.terms.status == "past_due"), default=0)
    opened = {each.item.start for each in history.cycles_as_billed if each.terms.status == "active"}
    renewals = [
        each for each in _renewals(history, paid, since) if each.start in opened and each.start <= since
    ]
    return [
        each._replace(end=max(min(each.end, since), each.start + 1), trusted_until=None)
        for each in (_first_period(history, paid), *renewals)
    ]


def _renewals(history: History, paid: list[PlanSpan], now: int) -> Iterator[PlanSpan]:
    paid_from = {each.start for each in paid if not each.is_proration}
    # Each cycle is read as it was billed, since a later change of the collection method leaves its invoice.
    for cycle in history.cycles_as_billed:
        item = cycle.item
        if not paid_from.isdisjoint(range(item.start - SLACK, item.start + SLACK + 1)):
            continue
        if cycle.terms.is_invoiced:
            until = _due_date(history, cycle) if _is_sent_renewal(history, cycle, paid) else 0
        else:
            until = _collected_until(history, cycle)
        if now < until:
            yield PlanSpan(
                item.start, item.end, item.price, item.quantity, is_renewal=True, trusted_until=until
            )


def _is_sent_renewal(history: History, cycle: Cycle, paid: list[PlanSpan]) -> bool:
    """Says whether a cycle is billed by a sent invoice and follows another, unlike a restarted one."""
    if not cycle.terms.is_invoiced:
        return False
    if cycle.item.start > cycle.terms.anchor:
        return True  # No event need show the period before, since this one does not start at a moved anchor.
    ends = {each.item.end for each in history.cycles} | {each.end for each in paid}
    return cycle.item.start in ends | {each.trial_end for _, each in history.mapped}


def _due_date(history: History, cycle: Cycle) -> int:
    """Returns when a sent invoice is due, or 0 if it was given up. Without its event, this estimates."""
    days = cycle.terms.days_until_due
    expected = cycle.item.end if days is None else cycle.item.start + _DRAFT_SECONDS + 86_400 * days
    if not invoices_of(history, cycle):
        return expected
    return max((invoice.due_at for _, invoice in _outstanding(history, cycle)), default=0)


def _collected_until(history: History, cycle: Cycle) -> int:
    """Returns how long to wait for a payment that Stripe collects by itself, or 0 if none is under way."""
    if not (outstanding := _outstanding(history, cycle)):
        return 0
    # If the subscription stopped being active after the invoice was finalized, the payment has failed.
    lapses = [
        event.created
        for (_, before), (event, after) in pairwise(history.mapped)
        if before.terms.status == "active" and after.terms.status != "active"
    ]
    paid = {invoice.id for _, invoice in history.invoices}
    deadlines = [
        invoice.due_at
        for event, invoice in outstanding
        if invoice.id not in paid and event.created > max(lapses, default=0)
    ]
    return max(deadlines, default=0)


def _outstanding(history: History, cycle: Cycle) -> list[tuple[StripeEvent, UnpaidInvoice]]:
    """Returns a cycle's invoices that have not failed, been voided or been marked uncollectible."""
    invoices = invoices_of(history, cycle)
    given_up = {invoice.id for _, invoice in invoices if not invoice.due_at}
    return [each for each in invoices if each[1].id not in given_up]


def invoices_of(history: History, cycle: Cycle) -> list[tuple[StripeEvent, UnpaidInvoice]]:
    """Returns the news of a cycle's invoice from before it was paid."""
    starts = range(cycle.item.start - SLACK, cycle.item.start + SLACK + 1)
    return [each for start in starts for each in history.unpaid_invoices.get(start, ())]
