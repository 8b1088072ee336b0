"""A customer's page says what they have, owe and paid."""

import re
from copy import deepcopy
from html import unescape

import pytest

from stepmeter import UsageRequest
from stepmeter.testing.stripe import refund_event
from stepmeter.web import customer_link
from tests.billing.account import changed, day, paid, subscribed
from tests.billing.selling.conftest import PLANS
from tests.web.customer.reading import STRIPES_IDS, part
from tests.web.pages import link_of, open_page, text_of, words


async def test_overage_is_owed_at_the_prices_that_admitted_it_whatever_the_plan_is_now(
    visitor, customer, link
):
    await customer.spend(1030)
    assert "$0.30 so far, which is too little to charge" in await part(visitor, link, "owed")
    await customer.spend(307)
    assert await part(visitor, link, "owed") == (
        "What you owe $3.37 so far, invoiced on 10 Feb 2027 Overage: 337 credits at $0.01 a credit."
    )

    await customer.quota.upgrade_to_paid(plan="growth")
    await customer.spend(4000 + 101)
    both = "$3.87 so far, invoiced on 10 Feb 2027 Overage: 101 credits at $0.005 a credit, and 337 credits"
    assert both in await part(visitor, link, "owed")
    await customer.quota.upgrade_to_paid(plan="business")
    assert both in await part(visitor, customer_link(customer.meter, "acme"), "owed")

    await customer.renew(2)
    assert "$3.87 for a period that has ended" in await part(visitor, link, "owed")
    await customer.collect()
    assert customer.charged() == [387]
    assert await part(visitor, link, "owed") is None
    assert "Overage 10 Feb 2027 $3.87" in await part(visitor, link, "payments")


async def test_a_declined_overage_invoice_shows_its_amount_and_leads_to_its_payment(visitor, customer, link):
    await customer.spend(1150)
    await customer.renew(2)
    customer.card["outcome"] = "card_declined"
    await customer.collect()

    page, read_only = await open_page(visitor, link), customer_link(customer.meter, "acme")
    pay = link_of(page, "Pay now")

    assert "An invoice for $1.50 is unpaid. You get no overage until it is paid." in text_of(page)
    assert (await part(visitor, link, "overage")).startswith("Overage Paused")
    assert (await visitor.get(pay)).headers["location"].startswith("https://stripe.invalid/invoice/")
    assert "Pay now" not in await words(visitor, read_only)
    key = pay.rpartition("key=")[2]
    assert (await visitor.get(f"{read_only.replace('?', '/receipt?')}&key={key}")).status_code == 403
    await customer.meter.organizations.create("rival")
    rivals = customer_link(customer.meter, "rival", billing=True)
    assert (await visitor.get(f"{rivals.replace('?', '/receipt?')}&key={key}")).status_code == 404


@pytest.mark.parametrize(("type", "status"), [("invoice.paid", "paid"), ("invoice.voided", "void")])
async def test_a_declined_renewal_is_owed_until_it_is_paid_or_void(visitor, customer, link, type, status):
    await customer.change(day(2, 10, 1), period_start=day(2, 10), status="past_due")
    closing = paid(day(2, 10))
    failure = deepcopy(closing) | {"id": "evt_failed", "type": "invoice.payment_failed"}
    failure["data"]["object"] |= {"status": "open", "hosted_invoice_url": "https://stripe.invalid/pay"}
    await customer.hear(failure)

    page = await open_page(visitor, link)
    assert "$25.00 for your plan, invoiced on 10 Feb 2027 Unpaid" in text_of(page)
    assert (await visitor.get(link_of(page, "Pay now"))).headers["location"] == "https://stripe.invalid/pay"

    closing["data"]["object"]["status"] = status
    await customer.hear(closing | {"type": type})
    assert await part(visitor, link, "owed") is None


@pytest.mark.stepmeter(customer_page={"show_reasons": True})
async def test_purchases_are_dated_payments_with_receipts_and_none_of_stripes_ids(
    visitor, customer, link, stripe
):
    url = await customer.meter.billing.checkout("acme", pack="boost", success_url="https://app.example/")
    await customer.receive(*stripe.complete_checkout(url))
    customer.wait_until(day(1, 16))
    await customer.agree(threshold=150)
    await customer.spend(1100)
    await customer.collect()
    await customer.collect()
    await customer.receive(refund_event(amount=200, amount_refunded=50, session=url.rpartition("/")[2]))

    page = await open_page(visitor, link)

    assert await part(visitor, link, "payments") == (
        "For Paid on Amount "
        + "Automatic top-up 100 credits 16 Jan 2027 $2.00 Receipt " * 2
        + "Boost pack 100 credits 15 Jan 2027 $2.00 $0.50 of it went back to you Receipt "
        + "Starter plan 10 Jan 2027 $25.00 Receipt"
    )
    receipts = [
        await visitor.get(unescape(each)) for each in re.findall(r'href="([^"]*)">Receipt', page.text)[:3]
    ]
    assert len({each.headers["location"] for each in receipts}) == 3
    history = await part(visitor, link, "changes")
    for sentence in (
        "You bought the pack boost",
        "An automatic top-up bought",
        "Your subscription is active",
    ):
        assert sentence in history
    assert "Extra credits granted" not in history
    assert STRIPES_IDS.findall(text_of(page)) == []


async def test_plans_and_packs_have_prices_and_a_subscriber_sees_their_own(visitor, newcomer, link):
    await newcomer.hear(
        subscribed("price_year", lookup_key="starter-yearly", period_end=day(1, 10, year=2028))
    )

    plans = await part(visitor, link, "plans")

    for offer in ("Starter $250.00 a year", "Growth $99.00 a month", "Business $15.00 a month for each seat"):
        assert offer in plans
    assert "Boost $2.00 once 100 credits, with no expiry" in await part(visitor, link, "packs")


async def test_the_page_opens_while_stripe_is_away_and_does_not_keep_asking(visitor, customer, link, stripe):
    stripe.failing_with = 500
    await customer.spend(1337)

    page, asked = await open_page(visitor, link), len(stripe.requests)
    text = await words(visitor, link)

    assert len(stripe.requests) == asked
    assert "$3.37 so far" in text and "You will see the price before you pay." in text
    assert "Please try again" in await words(visitor, link_of(page, "Receipt"), 503)


@pytest.mark.parametrize("is_heard", [True, False], ids=["by webhook", "by reconciliation"])
async def test_a_subscription_that_is_set_to_end_does_not_say_that_it_renews(
    visitor, customer, link, is_heard
):
    cancelled = changed(customer.subscription, day(1, 14))
    cancelled["data"]["object"]["cancel_at_period_end"] = True
    if is_heard:
        await customer.hear(cancelled)
    else:
        customer.stripe.happen(cancelled)
        await customer.meter.billing.reconcile()
    assert await part(visitor, link, "renewal") == "Ends 10 Feb 2027 the subscription is cancelled"

    await customer.change(day(1, 16))
    assert (await part(visitor, link, "renewal")).startswith("Renews 10 Feb 2027")


async def test_a_year_that_is_set_to_end_renews_its_credits_until_then(visitor, newcomer, link):
    end = day(1, 10, year=2028)
    yearly = subscribed("price_year", lookup_key="starter-yearly", period_end=end)
    yearly["data"]["object"]["cancel_at"] = int(end.timestamp())
    await newcomer.hear(yearly, paid(day(1, 10), "price_year", period_end=end))

    assert (await part(visitor, link, "renewal")).startswith("Renews 10 Feb 2027")
    assert "ends on 10 Jan 2028" in await part(visitor, link, "ending")


async def test_payments_are_paged(visitor, customer, link):
    await customer.hear(*(paid(day(month, 10, year=2026)) for month in range(1, 12)))
    earlier = link_of(await open_page(visitor, link), "Earlier payments")
    assert re.findall(r"10 (\w+) 2026", await part(visitor, earlier, "payments")) == ["Feb", "Jan"]


async def test_a_trial_in_stripe_says_when_it_starts_to_cost(visitor, newcomer, link):
    await newcomer.hear(subscribed(status="trialing", period_end=day(1, 24)))
    assert await part(visitor, link, "renewal") == "Trial ends 24 Jan 2027 then the plan is billed"


CAPS = [{"credits": 40, "per": "day"}, {"calls": 60, "per": "day", "each": "user"}]


@pytest.mark.stepmeter(plans=PLANS | {"starter": PLANS["starter"] | {"caps": CAPS}})
async def test_balances_caps_teams_and_refunds_are_shown(visitor, meter, customer, link):
    await customer.quota.grant(70, expires_at=day(1, 20), reason="Our outage")
    await customer.quota.set_team_budget(300, team="design")
    call = {"organization_id": "acme", "provider": "openai", "model": "m", "team": "design"}
    await meter.usage.track_usage(UsageRequest(**call, credits=7, idempotency_key="wrong"))
    await meter.usage.refund("acme", idempotency_key="wrong", reason="Our bug")
    await meter.usage.track_usage(UsageRequest(**call, credits=40))

    text = await words(visitor, link)

    assert "Allowance 960 10 Feb 2027, 00:00 Extra credits 70 20 Jan 2027, 00:00" in text
    assert "40 credits per day Reached 0 Again on 16 Jan 2027, 00:00" in text
    assert "60 calls per day for each user" in text
    assert "design 40 300" in await part(visitor, link, "team-budgets")
    assert "15 Jan 2027 +7" in await part(visitor, link, "refunds")
    assert "Our outage" not in text and "Our bug" not in text


@pytest.mark.stepmeter(credit_unit={"name": "usd", "credits": 100})
async def test_overage_is_worded_in_the_plans_unit(visitor, customer, link):
    await customer.spend(1337)
    assert "Overage: $3.37 at $1.00 for each $1.00." in await part(visitor, link, "owed")
