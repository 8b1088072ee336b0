"""The revenue table holds what was paid, less what went back."""

import pytest

from tests.billing.account import START, day
from tests.billing.story import Story, line, prorated

FEBRUARY = day(2, 10)


def earned(books):
    rows = books.sql("SELECT kind, plan, amount, starts_at, ends_at FROM stepmeter.revenue ORDER BY 4, 3")
    return [tuple(row.values()) for row in rows]


@pytest.mark.parametrize("legacy", [False, True])
async def test_each_line_counts_once_for_its_span_without_tax_and_discounts(acme, books, legacy):
    story = Story("acme", legacy)
    [first] = story.subscribe("starter")["lines"]["data"]
    first["discount_amounts"] = [{"amount": 500}]
    first |= {"tax_amounts": [{"amount": 100, "inclusive": True}]} if legacy else {}
    first |= {} if legacy else {"taxes": [{"amount": 100, "tax_behavior": "inclusive"}]}
    at = day(1, 12)
    story.change(at, plan="growth")
    story.invoice(at, prorated("starter", at, FEBRUARY, -900), line("support", at, FEBRUARY, 300))
    await acme.receive(*story.events[::-1], *story.events)

    assert earned(books) == [
        ("plan", "starter", 1900, START, FEBRUARY),
        ("plan", "starter", -900, at, FEBRUARY),
        ("other", None, 300, at, FEBRUARY),
    ]


@pytest.mark.parametrize("order", [1, -1])
async def test_a_refund_with_its_credit_note_is_deducted_once_and_a_lost_dispute_too(acme, books, order):
    story = Story("acme")
    id = story.subscribe("starter")["id"]
    story.event(START, "invoice_payment.paid", id="ip", invoice=id, payment={"payment_intent": story.payment})
    story.refund(day(1, 11), 500, of=2500)
    note = {"id": "cn", "invoice": id, "amount": 500, "refunds": [{"amount_refunded": 500}]}
    story.event(day(1, 11), "credit_note.created", **note)
    story.reverse(day(1, 12), "charge.dispute.closed", "lost", 1200)
    await acme.receive(*story.events[::order])

    assert earned(books) == [("plan", "starter", 800, START, FEBRUARY)]


@pytest.mark.parametrize("order", [1, -1])
async def test_a_pack_counts_once_with_its_invoice_less_its_refund(acme, books, order):
    story = Story("acme")
    story.buy(START)["invoice"] = "in_pack"
    receipt = {"customer": "cus_acme", "currency": "usd", "lines": {"data": [{"amount": 1000}]}}
    story.event(START, "invoice.paid", id="in_pack", status="paid", total=1000, **receipt)
    story.refund(day(1, 11), 250)
    await acme.receive(*story.events[::order])

    assert earned(books) == [("pack", None, 750, START, START)]
