"""Finds the spans of time for which a subscription has a plan.

A span is bought by a line of a paid invoice, or is open on trust before its invoice is paid. Time is credited
back when a later invoice has a negative line for it ("Unused time on Growth"), or when the whole payment is
returned.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from stepmeter.billing import money_back
from stepmeter.billing.facts import EventsByObject, Invoice, InvoiceLine, UnpaidInvoice, of_kind
from stepmeter.billing.history import Cycle, History

SLACK = 10
"""The seconds by which a subscription and its invoice may disagree about the time of one change."""
_DRAFT_SECONDS = 3600
"""How long Stripe keeps a renewal's invoice as a draft before it finalizes it."""


@dataclass(frozen=True)
class PlanSpan:
    """A plan's price and quantity from `start` to `end`."""

    start: int
    end: int
    price: str
    quantity: int | None
    is_proration: bool = False
    is_renewal: bool = False
    lacks_credit_lines: bool = False
    """Whether release 0.1 stored the invoice. It kept no negative lines, and assumed that a restart of the
    billing cycle had credited all earlier time back.
    """
    trusted_until: int | None = None
    """When the trust ends, for a span that is unpaid and has a deadline."""


def bought(history: History, related: EventsByObject) -> tuple[list[PlanSpan], list[PlanSpan]]:
    """Returns the spans that paid invoices have bought, and the spans that were credited back."""
    spans: list[PlanSpan] = []
    credited_back: list[PlanSpan] = []
    for _, invoice in history.invoices:
        lines = [line for line in invoice.all_lines if history.is_paid_plan(line.price)]
        lines = [line for line in lines if not history.is_for_a_trial(line)]
        own = [_span(line, invoice) for line in lines if line.effect == "buys"]
        if invoice.opens_at is not None and (invoice.is_truncated or own):
            own += _implied_cycle(history, invoice, invoice.opens_at, own)
        spans += own
        credited_back += [_span(line, invoice) for line in lines if line.effect == "credits"]
        _, returned_at = money_back.of_invoice(invoice, related)
        if returned_at is not None:
            credited_back += [
                replace(each, start=max(each.start, returned_at)) for each in own if returned_at < each.end
            ]
    return spans, credited_back


def _span(line: InvoiceLine, invoice: Invoice) -> PlanSpan:
    is_old = invoice.entries is None
    return PlanSpan(
        line.start, line.end, line.price or "", line.quantity, line.is_proration, invoice.is_renewal, is_old
    )


def _implied_cycle(history: History, invoice: Invoice, start: int, listed: list[PlanSpan]) -> list[PlanSpan]:
    """Returns the billing cycle that an invoice pays for without listing it, if there is one.

    That happens when the plan's line is on a later page of the invoice, or the plan is billed in arrears.
    """
    begun = [
        each.terms for _, each in history.snapshots if any(item.start <= start for item in each.terms.items)
    ]
    item = history.plan_item(begun[-1]) if begun else None
    cycle = next((each.item for each in history.cycles if each.item.start == start), None)
    if any(each.start <= start < each.end and not each.is_proration for each in listed):
        return []
    if cycle:
        price, end = cycle.price, cycle.end
    elif (
        invoice.is_renewal and item and history.is_paid_plan(item.price) and not item.start < start < item.end
    ):
        price, end = item.price, start + 1
    else:
        return []
    return [PlanSpan(start, end, price, None, False, invoice.is_renewal, invoice.entries is None)]


def trusted(history: History, paid: list[PlanSpan], now: int) -> Iterator[PlanSpan]:
    """Yields the spans that are open before they are paid, while the subscription is active.

    These are its first billing period, and each renewal whose invoice was sent and is not overdue.
    """
    if not history.cycles:
        return
    first, is_active = history.cycles[0].item, history.mapped[-1][1].terms.status == "active"
    # Stripe would not have left it active to the end of that period if the payment had failed.
    during = [each.terms for each in history.cycles if each.item.start < first.end - SLACK]
    is_settled = len(during) < len(history.cycles) and all(
        each.status == "active" and not each.is_invoiced for each in during
    )
    if (is_active or is_settled) and all(each.start > first.start + SLACK for each in paid):
        end = min([first.end, *(each.start for each in paid if not each.is_proration)])
        yield PlanSpan(first.start, end, first.price, first.quantity)
    ends = {each.item.end for each in history.cycles} | {each.end for each in paid}
    ends |= {each.trial_end for _, each in history.mapped if each.trial_end}
    # A later change of the collection method leaves its invoice as it was.
    for cycle in history.cycles_as_billed if is_active else ():
        item = cycle.item
        # Where no event shows the period before, this one at least does not start at a moved anchor.
        is_renewal = item.start in ends or item.start > cycle.terms.anchor
        if cycle.terms.is_invoiced and is_renewal and now < (due_at := _due(history, cycle)):
            yield PlanSpan(
                item.start, item.end, item.price, item.quantity, is_renewal=True, trusted_until=due_at
            )


def _due(history: History, cycle: Cycle) -> int:
    """Returns when a renewal's invoice is due, or 0 if it was given up. Without its event, this estimates."""
    start, days = cycle.item.start, cycle.terms.days_until_due
    bills = [bill for _, bill in of_kind(UnpaidInvoice, history.events) if bill.opens_at == start]
    given_up = {bill.id for bill in bills if not bill.due_at}
    expected = cycle.item.end if days is None else start + _DRAFT_SECONDS + 86_400 * days
    return max((0 if bill.id in given_up else bill.due_at for bill in bills), default=expected)


def without(spans: list[PlanSpan], credited_back: list[PlanSpan]) -> list[PlanSpan]:
    """Cuts the time that was credited back out of the spans that had bought it.

    A span that is cut to nothing stays in the list, because its month has opened and cannot be closed again.
    """
    spans = list(spans)
    for credit in sorted(credited_back, key=lambda each: (each.start, each.end, each.price)):
        # Stripe credits the present price, also after a change that was never billed.
        covering = [each for each in spans if each.start <= credit.start < each.end]
        candidates = [each for each in covering if each.price == credit.price or each.start < credit.start]
        if not candidates:
            continue
        cut = min(candidates, key=partial(_mismatch, credit))
        spans[spans.index(cut)] = replace(cut, end=credit.start)
        rest = replace(cut, is_proration=True)
        if credit.end < cut.end - SLACK and credit.price == cut.price and credit.start > cut.start + SLACK:
            spans.append(replace(rest, start=credit.end))
        if credit.price == cut.price and 0 < (credit.quantity or 0) < (cut.quantity or 0):
            spans.append(
                replace(rest, start=credit.start, quantity=(cut.quantity or 0) - (credit.quantity or 0))
            )
    return sorted(spans, key=lambda each: (each.start, each.end, each.is_proration, each.price))


def _mismatch(credit: PlanSpan, span: PlanSpan) -> tuple[int, ...]:
    """Ranks the spans that a negative line may refer to. The lowest is the best match."""
    differs = (span.price != credit.price, span.end != credit.end)
    return *differs, span.start, span.end, span.quantity != credit.quantity
