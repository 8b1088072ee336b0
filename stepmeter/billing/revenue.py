"""Works out what one subscription, payment or invoice has earned, for the reports."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

from stepmeter.billing import money_back
from stepmeter.billing.facts import EventsByObject, Invoice, InvoiceLine, StripeEvent, of_kind
from stepmeter.billing.history import History
from stepmeter.billing.packs import purchases
from stepmeter.billing.windows import as_time
from stepmeter.db.revenue_rows import Earning


def earnings(history: History, related: EventsByObject) -> Iterator[Earning]:
    """Yields each paid invoice line and each pack, less the share of its money that went back."""
    copies = of_kind(Invoice, history.events)
    copies.sort(key=lambda each: (each[1].entries is not None, not each[1].is_truncated, -each[0].created))
    paid_on = times_paid(history.events)
    for event, invoice in {each[1].id: each for each in copies}.values():
        share_back = money_back.of_invoice(invoice, related)[0]
        for line in _lines(history, event, invoice):
            if line.amount is None and history.is_for_a_trial(line):
                continue
            plan = None if invoice.is_overage else history.plans.get(line.price or "")
            kind = "overage" if invoice.is_overage else "plan" if plan else "other"
            amount = _amount(line.net, share_back, invoice.currency)
            times = map(as_time, (line.start, line.end, paid_on[invoice.id]))
            yield Earning(invoice.id, kind, plan, invoice.currency, amount, *times)
    if bought := [each for each in purchases(history.events) if not each[1].is_subscription]:
        checkout = max((each for _, each in bought), key=lambda each: each.net is not None)
        paid_at = as_time(min(event.created for event, _ in bought))
        amount = _amount(checkout.net, money_back.of_purchase(checkout, history.events), checkout.currency)
        source_id = checkout.invoice_id or checkout.id
        yield Earning(source_id, "pack", None, checkout.currency, amount, paid_at, paid_at, paid_at)


def times_paid(events: Iterable[StripeEvent]) -> dict[str, int]:
    """Returns when each invoice was paid. A webhook's copy is dated then, so that one is preferred."""
    copies = sorted(of_kind(Invoice, events), key=lambda each: not each[0].asked_at)
    return {each.id: (each.created if event.asked_at else None) or event.created for event, each in copies}


def _lines(history: History, event: StripeEvent, invoice: Invoice) -> list[InvoiceLine]:
    """Returns an invoice's lines, and one more for the amount of any lines that were not stored.

    That amount goes to the plan, if the invoice starts one of its billing cycles.
    """
    lines, paid_at = list(invoice.all_lines), invoice.created or event.created
    if invoice.is_truncated or (invoice.entries is None and not lines):
        item = cycle.item if (cycle := history.cycle_from.get(invoice.opens_at or 0)) else None
        price, start, end = (item.price, item.start, item.end) if item else (None, paid_at, paid_at)
        rest = None if invoice.net is None else invoice.net - sum(line.net or 0 for line in lines)
        lines.append(
            InvoiceLine(price=price, start=start, end=end, is_proration=False, amount=rest, net=rest)
        )
    return lines


def _amount(net: int | None, share_back: Fraction, currency: str | None) -> int | None:
    if net is None or currency is None:
        return None
    return round(net * (1 - share_back)) if share_back else net
