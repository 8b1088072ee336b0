"""Overage is taxed and collected like the subscription that ran it up, and in its currency."""

from decimal import Decimal

import pytest

from stepmeter import ConfigurationError, InvalidRequest
from stepmeter.accounts import payments
from stepmeter.billing.selling import collection
from tests.billing.account import day, paid, subscribed
from tests.billing.selling.conftest import OVERAGE, PLANS, our_invoices
from tests.billing.selling.customer import Customer

PRICES = {"eur": 0.009, "jpy": 1.5, "kwd": 0.0031, "isk": 1.37}
IN_MANY_CURRENCIES = {"starter": PLANS["starter"] | {"overage": OVERAGE | {"currency_options": PRICES}}}


async def subscriber(acme, stripe, currency):
    customer = Customer(acme.meter, acme.books, stripe)
    customer.subscription = subscribed(currency=currency)
    await customer.hear(customer.subscription, paid(day(1, 10), currency=currency))
    return customer


@pytest.mark.stepmeter(plans=IN_MANY_CURRENCIES)
@pytest.mark.parametrize(
    ("currency", "amount"),
    [("eur", 135), ("jpy", 226), ("kwd", 460), ("isk", 20_600)],  # 1.359, 226.5, 0.4681 and 206.87
)
async def test_overage_has_its_price_and_rounding_in_the_subscriptions_currency(
    acme, stripe, currency, amount
):
    customer = await subscriber(acme, stripe, currency)
    await customer.spend(1151)
    status = await acme.meter.billing.overage("acme")
    await customer.renew(2)
    await customer.collect()

    assert (status.price, status.currency) == (Decimal(str(PRICES[currency])), currency)
    assert [(each["amount"], each["currency"]) for each in stripe.charges] == [(amount, currency)]
    assert await acme.meter.audit() == []


async def test_without_a_price_in_its_currency_a_subscriber_has_no_overage(acme, stripe):
    customer = Customer(acme.meter, acme.books, stripe)
    customer.subscription = subscribed(currency="eur")
    await customer.hear(customer.subscription)  # Its first debit has not been paid yet.
    await customer.spend(1151)

    status = await acme.meter.billing.overage("acme")
    assert (status.price, status.currency, status.used, status.remaining) == (None, None, 0, 0)


def test_a_currency_cannot_have_two_prices(configure):
    with pytest.raises(ConfigurationError, match="two prices in usd"):
        configure(plans={"starter": {"overage": OVERAGE | {"currency_options": {"USD": 0.02}}}})


@pytest.mark.parametrize("is_named", [True, False], ids=["recorded now", "recorded by 0.2"])
@pytest.mark.parametrize("newer", [{"organization_id": "branch"}, {"status": "incomplete_expired"}])
async def test_a_newer_subscription_lends_neither_its_tax_nor_its_card(owing, stripe, books, newer, is_named):
    stripe.add("tax_rate", id="txr_20", percentage=20)
    stripe.objects("subscription")[0].update(default_tax_rates=[{"id": "txr_20"}])
    await owing.meter.organizations.create("branch")
    other = subscribed(subscription="sub_newer", anchor=day(1, 20), at=day(1, 20), **newer)
    other["data"]["object"]["default_payment_method"] = stripe.add_card("cus_acme", outcome="card_declined")[
        "id"
    ]
    await owing.hear(other)
    if not is_named:
        books.sql("UPDATE stepmeter.overages SET subscription_id = ''")
    await owing.collect()

    assert owing.charged() == [180]


async def test_two_subscriptions_overage_is_not_mixed_on_one_invoice(customer, stripe):
    stripe.add("tax_rate", id="txr_20", percentage=20)
    await customer.spend(1100)
    await customer.change(day(1, 16), "deleted")
    stripe.objects("subscription")[0]["items"]["data"][0]["tax_rates"] = [{"id": "txr_20"}]
    customer.wait_until(day(1, 20))
    customer.subscription = subscribed(subscription="sub_2", anchor=day(1, 20), at=day(1, 20))
    await customer.hear(customer.subscription, paid(day(1, 20), subscription="sub_2"))
    await customer.spend(1200)
    await customer.change(day(1, 25), "deleted")
    await customer.collect()

    assert (sorted(customer.charged()), await customer.meter.audit()) == ([120, 200], [])


@pytest.fixture
async def succeeded(customer, stripe):
    """In one period, a subscription with 20% tax ran up $1.00, and its successor without tax $2.00."""
    stripe.add("tax_rate", id="txr_20", percentage=20)
    await customer.spend(1100)
    successor = subscribed(subscription="sub_2", at=day(1, 16))
    customer.wait_until(day(1, 16))
    await customer.hear(successor, paid(day(1, 10), subscription="sub_2", at=day(1, 16)))
    await customer.change(day(1, 17), "deleted")
    stripe.objects("subscription")[0]["default_tax_rates"] = [{"id": "txr_20"}]
    await customer.spend(200)
    assert len(customer.books.sql("SELECT DISTINCT period_id FROM stepmeter.overages")) == 1
    customer.subscription = successor
    await customer.change(day(1, 25), "deleted")
    return customer


async def test_subscriptions_that_share_a_period_each_tax_their_own_overage(succeeded):
    await succeeded.collect()

    assert (sorted(succeeded.charged()), await succeeded.meter.audit()) == ([120, 200], [])


@pytest.mark.parametrize("collected", [0, 1])
async def test_a_restore_tells_apart_the_subscriptions_of_one_period(succeeded, meter, books, collected):
    await payments.record_due(meter._store)
    key = sorted(succeeded.open_keys())[collected]
    await collection.prepare(meter._store, key)
    await collection.confirm(meter._store, key)
    books.sql("DELETE FROM stepmeter.payments; UPDATE stepmeter.overages SET invoiced = 0")

    await succeeded.collect()
    await succeeded.collect()

    assert (sorted(succeeded.charged()), await meter.audit()) == ([120, 200], [])


@pytest.mark.parametrize(
    ("of_price", "of_account", "charged"),
    [("inclusive", None, 150), ("exclusive", "inclusive", 180), (None, "inclusive", 150), (None, None, 180)],
)
async def test_stripe_tax_treats_overage_as_it_treats_the_plan(owing, stripe, of_price, of_account, charged):
    stripe.tax_percent, stripe.default_tax_behavior = 20, of_account
    product = stripe.add("product", tax_code="txcd_10103001")
    stripe.objects("price")[0].update(tax_behavior=of_price or "unspecified", product=product["id"])
    stripe.objects("subscription")[0]["automatic_tax"] = {"enabled": True}
    await owing.collect()

    assert (owing.charged(), stripe.objects("invoiceitem")[0]["tax_code"]) == ([charged], "txcd_10103001")


async def test_a_mandate_for_another_currency_is_passed_over(owing, stripe):
    mandate = stripe.add_bank_account("cus_acme", "sepa_debit")
    stripe.objects("customer")[0]["invoice_settings"] = {"default_payment_method": mandate["id"]}
    await owing.collect()

    assert owing.charged() == [150]


@pytest.mark.parametrize("made_default_of", [None, "customer", "subscription"])
async def test_a_declined_invoice_moves_to_a_new_card_and_tries_each_once(owing, stripe, made_default_of):
    [subscription], [customer] = stripe.objects("subscription"), stripe.objects("customer")
    subscription["default_payment_method"], owing.card["outcome"] = owing.card["id"], "card_declined"
    for outcome in ("card_declined", "succeed"):
        await owing.collect()
        await owing.collect()
        assert await owing.states() == ["unpaid"]
        default = {"default_payment_method": stripe.add_card("cus_acme", outcome=outcome)["id"]}
        if made_default_of == "customer":
            customer["invoice_settings"] = default
        elif made_default_of == "subscription":
            subscription |= default
    await owing.collect()

    assert (owing.charged(), await owing.states()) == ([150], ["paid"])
    assert [each["type"] for each in stripe.events].count("invoice.payment_failed") == 2


@pytest.mark.parametrize(("ending", "state"), [("succeed", "paid"), ("card_declined", "unpaid")])
async def test_an_invoice_whose_debit_is_under_way_does_not_stop_overage(owing, stripe, ending, state):
    account = stripe.add_bank_account("cus_acme", "us_bank_account")
    await owing.collect()
    owing.wait_until(day(2, 18))
    await owing.collect()
    assert (await owing.states(), (await owing.meter.billing.overage("acme")).remaining) == (
        ["pending"],
        2000,
    )

    account["outcome"] = ending
    stripe.collect()
    await owing.collect()
    assert (await owing.states(), len(our_invoices(stripe))) == ([state], 1)


@pytest.mark.parametrize(
    ("behavior", "statuses", "state", "charged_later"),
    [
        ("keep_as_draft", ["draft"], "pending", [150]),
        ("mark_uncollectible", ["uncollectible"], "void", []),
        ("void", [], "void", []),
    ],
)
async def test_overage_follows_the_pause_of_its_subscription(
    owing, stripe, behavior, statuses, state, charged_later
):
    pause = {"behavior": behavior, "resumes_at": int(day(2, 20).timestamp())}
    stripe.objects("subscription")[0]["pause_collection"] = pause
    await owing.collect()
    stripe.collect()
    assert ([each["status"] for each in our_invoices(stripe)], await owing.states()) == (statuses, [state])
    assert (owing.charged(), (await owing.meter.billing.overage("acme")).is_stopped) == ([], False)

    owing.wait_until(day(2, 20))
    await owing.collect()
    assert (owing.charged(), await owing.meter.audit()) == (charged_later, [])


async def test_deleting_does_not_leave_a_paused_subscriptions_draft_to_stripe(owing, meter, stripe):
    stripe.objects("subscription")[0]["pause_collection"] = {"behavior": "keep_as_draft"}

    with pytest.raises(InvalidRequest, match=r"not deleted.* paused in Stripe"):
        await meter.organizations.delete("acme", overage="collect")

    assert (owing.charged(), await owing.states()) == ([], ["pending"])
