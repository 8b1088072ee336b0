"""The time that a subscription's invoices have bought, and the time that is open on trust."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from stepmeter.billing import returns
from stepmeter.billing.facts import Bill, Entry, Invoice, of_kind
from stepmeter.billing.history import Cycle, History

SLACK = 10
"""Seconds by which the times of one change differ, between a subscription and its invoice."""
_DRAFT_SECONDS = 3600


@dataclass(frozen=True)
class Span:
    start: int
    end: int
    price: str
    quantity: int | None
    is_proration: bool = False
    is_renewal: bool = False
    hides_credits: bool = False
    """Release 0.1 kept no credit lines, and took a restart to have credited all earlier time back."""
    trusted_until: int | None = None


def bought(history: History, subjects: returns.Subjects) -> tuple[list[Span], list[Span]]:
    """What paid invoices have bought of the plans, and what they have credited back."""
    spans: list[Span] = []
    credits: list[Span] = []
    for _, invoice in history.invoices:
        lines = [line for line in invoice.all_lines if history.is_paid_plan(line.price)]
        lines = [line for line in lines if not history.is_for_a_trial(line)]
        own = [_span(line, invoice) for line in lines if line.effect == "buys"]
        if invoice.opens_at is not None and (invoice.is_truncated or own):
            own += _unlisted(history, invoice, invoice.opens_at, own)
        spans += own
        credits += [_span(line, invoice) for line in lines if line.effect == "credits"]
        _, returned_at = returns.of_invoice(invoice, subjects)
        if returned_at is not None:
            credits += [
                replace(each, start=max(each.start, returned_at)) for each in own if returned_at < each.end
            ]
    return spans, credits


def _span(line: Entry, invoice: Invoice) -> Span:
    is_old = invoice.entries is None
    return Span(
        line.start, line.end, line.price or "", line.quantity, line.is_proration, invoice.is_renewal, is_old
    )


def _unlisted(history: History, invoice: Invoice, start: int, listed: list[Span]) -> list[Span]:
    """The cycle that an invoice opens, if its line is on a later page or the plan is billed in arrears."""
    begun = [each.terms for _, each in history.all if any(item.start <= start for item in each.terms.items)]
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
    return [Span(start, end, price, None, False, invoice.is_renewal, invoice.entries is None)]


def trusted(history: History, paid: list[Span], now: int) -> Iterator[Span]:
    """While it is active: its first billing period, and renewals that were sent and are not overdue."""
    if not history.cycles:
        return
    first, is_active = history.cycles[0].item, history.known[-1][1].terms.status == "active"
    # Stripe would not have left it active to the end of that period if the payment had failed.
    during = [each.terms for each in history.cycles if each.item.start < first.end - SLACK]
    is_settled = len(during) < len(history.cycles) and all(
        each.status == "active" and not each.is_invoiced for each in during
    )
    if (is_active or is_settled) and all(each.start > first.start + SLACK for each in paid):
        end = min([first.end, *(each.start for each in paid if not each.is_proration)])
        yield Span(first.start, end, first.price, first.quantity)
    ends = {each.item.end for each in history.cycles} | {each.end for each in paid}
    ends |= {each.trial_end for _, each in history.known if each.trial_end}
    # A later change of the collection method leaves its invoice as it was.
    for cycle in history.first_sights if is_active else ():
        item = cycle.item
        # Where no event shows the period before, this one at least does not start at a moved anchor.
        is_renewal = item.start in ends or item.start > cycle.terms.anchor
        if cycle.terms.is_invoiced and is_renewal and now < (due_at := _due(history, cycle)):
            yield Span(item.start, item.end, item.price, item.quantity, is_renewal=True, trusted_until=due_at)


def _due(history: History, cycle: Cycle) -> int:
    start, days = cycle.item.start, cycle.terms.days_until_due
    bills = [bill for _, bill in of_kind(Bill, history.events) if bill.opens_at == start]
    given_up = {bill.id for bill in bills if not bill.due_at}
    expected = cycle.item.end if days is None else start + _DRAFT_SECONDS + 86_400 * days
    return max((0 if bill.id in given_up else bill.due_at for bill in bills), default=expected)


def without(spans: list[Span], credits: list[Span]) -> list[Span]:
    """Each credit cuts the span that it was for. What is cut to nothing stays, for its window has opened."""
    spans = list(spans)
    for credit in sorted(credits, key=lambda each: (each.start, each.end, each.price)):
        # Stripe credits the present price, also after a change that was never billed.
        covering = [each for each in spans if each.start <= credit.start < each.end]
        candidates = [each for each in covering if each.price == credit.price or each.start < credit.start]
        if not candidates:
            continue
        cut = min(candidates, key=partial(_distance, credit))
        spans[spans.index(cut)] = replace(cut, end=credit.start)
        rest = replace(cut, is_proration=True)
        if credit.end < cut.end - SLACK and credit.price == cut.price and credit.start > cut.start + SLACK:
            spans.append(replace(rest, start=credit.end))
        if credit.price == cut.price and 0 < (credit.quantity or 0) < (cut.quantity or 0):
            spans.append(
                replace(rest, start=credit.start, quantity=(cut.quantity or 0) - (credit.quantity or 0))
            )
    return sorted(spans, key=lambda each: (each.start, each.end, each.is_proration, each.price))


def _distance(credit: Span, span: Span) -> tuple[int, ...]:
    differs = (span.price != credit.price, span.end != credit.end)
    return *differs, span.start, span.end, span.quantity != credit.quantity
