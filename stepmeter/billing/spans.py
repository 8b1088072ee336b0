"""Finds the spans of time that a subscription's paid invoices have bought. `trust` adds the unpaid ones.

Time is credited back when a later invoice has a negative line for it ("Unused time on Growth"), or when its
payment is charged back or wholly refunded.
"""

from bisect import insort
from collections import deque
from fractions import Fraction
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from stepmeter.billing import money_back
from stepmeter.billing.facts import EventsByObject, Invoice, InvoiceLine
from stepmeter.billing.history import History

SLACK = 10
"""The seconds by which a subscription and its invoice may disagree about the time of one change."""
_START = attrgetter("start")


class PlanSpan(NamedTuple):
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
    each = [of_invoice(history, invoice, related) for _, invoice in history.invoices]
    return [span for own, _ in each for span in own], [span for _, credited in each for span in credited]


def of_invoice(
    history: History, invoice: Invoice, related: EventsByObject
) -> tuple[list[PlanSpan], list[PlanSpan]]:
    """Returns the spans that one invoice has bought, and those that it or its refund credits back."""
    lines = [line for line in invoice.all_lines if history.is_paid_plan(line.price)]
    lines = [line for line in lines if not history.is_for_a_trial(line)]
    own = [_span(line, invoice) for line in lines if line.effect == "buys"]
    if invoice.opens_at is not None and (invoice.is_truncated or own):
        own += _implied_cycle(history, invoice, invoice.opens_at, own)
    credited_back = [_span(line, invoice) for line in lines if line.effect == "credits"]
    share, withdrawn_at = money_back.of_invoice(invoice, related)
    if withdrawn_at is not None:
        credited_back += [rest for each in own if (rest := _no_longer_paid(each, share, withdrawn_at))]
    return own, credited_back


def _no_longer_paid(span: PlanSpan, share: Fraction, withdrawn_at: int) -> PlanSpan | None:
    """Returns the end of a span that is lost when a share of its invoice goes back.

    What stays paid buys its share of the time. If the customer's balance paid $5 of a $250 year and the
    card's $245 is charged back, that is a week. Time that had passed by `withdrawn_at` is not taken back.
    """
    start = max(withdrawn_at, span.end - int((span.end - span.start) * share))
    return span._replace(start=start) if start < span.end else None


def _span(line: InvoiceLine, invoice: Invoice) -> PlanSpan:
    is_old = invoice.entries is None
    return PlanSpan(
        line.start, line.end, line.price or "", line.quantity, line.is_proration, invoice.is_renewal, is_old
    )


def _implied_cycle(history: History, invoice: Invoice, start: int, listed: list[PlanSpan]) -> list[PlanSpan]:
    """Returns the billing cycle that an invoice pays for without listing it, if there is one.

    That happens when the plan's line is on a later page of the invoice, or the plan is billed in arrears.
    """
    if any(each.start <= start < each.end and not each.is_proration for each in listed):
        return []
    if cycle := history.cycle_from.get(start):
        price, end = cycle.item.price, cycle.item.end
    else:
        shown = (each.terms for _, each in reversed(history.snapshots) if invoice.is_renewal)
        terms = next((each for each in shown if any(item.start <= start for item in each.items)), None)
        item = history.plan_item(terms) if terms else None
        if item is None or not history.is_paid_plan(item.price) or item.start < start < item.end:
            return []
        price, end = item.price, start + 1
    return [PlanSpan(start, end, price, None, False, invoice.is_renewal, invoice.entries is None)]


def without(spans: list[PlanSpan], credited_back: list[PlanSpan]) -> list[PlanSpan]:
    """Cuts the time that was credited back out of the spans that had bought it.

    A span that is cut to nothing stays in the list, because its month has opened and cannot be closed again.
    """
    # This is one pass through time. A span lies `ahead`, is then `covering` the moment, and at last `past`.
    ahead = deque(sorted(spans, key=_START))
    covering: list[PlanSpan] = []
    past: list[PlanSpan] = []
    for credit in sorted(credited_back, key=lambda each: (each.start, each.end, each.price)):
        while ahead and ahead[0].start <= credit.start:
            covering.append(ahead.popleft())
        past += [each for each in covering if each.end <= credit.start]
        covering = [each for each in covering if each.end > credit.start]
        # Stripe credits the present price, also after a change that was never billed.
        candidates = [each for each in covering if each.price == credit.price or each.start < credit.start]
        if not candidates:
            continue
        cut = min(candidates, key=partial(_mismatch, credit))
        covering[covering.index(cut)] = cut._replace(end=credit.start)
        rest = cut._replace(is_proration=True)
        if credit.end < cut.end - SLACK and credit.price == cut.price and credit.start > cut.start + SLACK:
            insort(ahead, rest._replace(start=credit.end), key=_START)
        if credit.price == cut.price and 0 < (credit.quantity or 0) < (cut.quantity or 0):
            covering.append(
                rest._replace(start=credit.start, quantity=(cut.quantity or 0) - (credit.quantity or 0))
            )
    return sorted(
        [*past, *covering, *ahead], key=lambda each: (each.start, each.end, each.is_proration, each.price)
    )


def _mismatch(credit: PlanSpan, span: PlanSpan) -> tuple[int, ...]:
    """Ranks the spans that a negative line may refer to. The lowest is the best match."""
    differs = (span.price != credit.price, span.end != credit.end)
    return *differs, span.start, span.end, span.quantity != credit.quantity
