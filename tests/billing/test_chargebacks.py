"""A year of growth from 10 January costs $250. These tests take its money back."""

import pytest

from tests.billing.account import START, day, paid, subscribed
from tests.billing.story import seconds

NEXT_YEAR = day(1, 10, year=2028)


@pytest.fixture
def sell_year(stripe_api):
    """Returns the year's events, when the card pays so many cents and the customer's balance the rest."""

    def sell(by_card):
        year = {"period_end": NEXT_YEAR}
        invoice = paid(START, "price_growth", amount=25_000, billing_reason="subscription_create", **year)
        invoice["data"]["object"]["amount_paid"] = by_card
        stripe_api.now = seconds(START)
        stripe_api.happen(created := subscribed("price_growth", **year), invoice)
        stripe_api.add("payment_intent", id="pi_year", customer="cus_acme", amount=by_card)
        link = {"invoice": invoice["data"]["object"]["id"], "payment": {"payment_intent": "pi_year"}}
        link = stripe_api.add("invoice_payment", status="paid", **link)
        stripe_api.now = seconds(day(3, 12))
        return (
            created,
            invoice,
            invoice | {"id": "evt_link", "type": "invoice_payment.paid", "data": {"object": link}},
        )

    return sell


def forget_events(stripe_api):
    """Stripe does so after 30 days."""
    for event in stripe_api.objects("event"):
        event["type"] = "forgotten"


@pytest.mark.parametrize(
    ("by_card", "way", "last_month"),
    [(24_500, "dispute", 3), (24_500, "refund", 3), (10_000, "dispute", 8), (24_500, "discount", 12)],
)
async def test_a_year_refills_only_as_long_as_what_stays_paid_covers(
    acme, stripe_api, sell_year, by_card, way, last_month
):
    await acme.receive(*sell_year(by_card))
    acme.books.set_clock(day(3, 12))
    if way == "dispute":
        await acme.receive(stripe_api.dispute("pi_year", "lost"))
    else:
        await acme.receive(stripe_api.refund("pi_year", by_card if way == "refund" else 5000))

    assert (await acme.standing(day(12, 20)))[3] == day(last_month, 10)


@pytest.mark.parametrize("when", ["before the import", "after it"])
async def test_a_year_that_was_imported_after_its_events_were_gone_stops_when_it_is_charged_back(
    acme, meter, stripe_api, sell_year, when
):
    sell_year(25_000)
    if when == "before the import":
        stripe_api.dispute("pi_year", "lost")
    forget_events(stripe_api)
    acme.books.set_clock(day(3, 12))
    await meter.billing.reconcile()
    if when == "after it":
        await acme.receive(stripe_api.dispute("pi_year", "lost"))
    assert (await acme.standing(day(6, 11)))[3] == day(3, 10)

    await acme.receive(stripe_api.dispute("pi_year", "won"))
    assert (await acme.standing())[3] == day(6, 10)


async def test_a_stored_year_is_asked_about_until_its_payment_is_known(acme, meter, stripe_api, sell_year):
    await acme.receive(*sell_year(25_000)[:2])
    stripe_api.refund("pi_year", 25_000)
    forget_events(stripe_api)
    acme.books.set_clock(day(3, 12))
    stripe_api.before = lambda call: 403 if call.path == "/v1/charges" else None
    await meter.billing.reconcile()
    stripe_api.before = lambda call: None
    await meter.billing.reconcile()
    assert (await acme.standing(day(6, 11)))[3] == day(3, 10)

    stripe_api.requests.clear()
    await meter.billing.reconcile()
    assert not [path for path in stripe_api.requests if path.startswith(("/v1/invoices/", "/v1/disputes"))]
