"""Checkout and the portal."""

import asyncio

import pytest

from stepmeter import ConfigurationError, InvalidRequest, OrganizationNotFound
from tests.billing.account import Account, day, subscribed

BACK = "https://app.example/billing?session={CHECKOUT_SESSION_ID}"


@pytest.fixture
async def initech(meter, books, stripe):
    """On the free plan, and unknown to Stripe."""
    books.set_clock(day(1, 1))
    await meter.organizations.create("initech")
    books.set_clock(day(1, 15))
    return Account(meter, books, "initech")


def buy(meter, organization="initech", **order):
    return meter.billing.checkout(organization, **{"success_url": BACK} | order)


async def test_a_plan_is_sold_once_and_its_subscriber_gets_the_portal(meter, initech, stripe):
    events = stripe.complete_checkout(await buy(meter, plan=" Starter "))
    before_the_webhook = await buy(meter, plan="growth")
    await initech.receive(*events)

    assert await initech.standing() == ("starter", 1000, 0, day(1, 15))
    assert "billing_portal" in before_the_webhook
    assert "billing_portal" in await buy(meter, plan="growth", cancel_url="https://app.example/plans")
    assert [each["return_url"] for each in stripe.objects("billing_portal.session")] == [
        BACK,
        "https://app.example/plans",
    ]
    assert [each["status"] for each in stripe.objects("checkout.session")] == ["complete", "expired"]
    assert [charge["amount"] for charge in stripe.charges] == [2500]


async def test_clicks_at_once_and_a_lost_reply_make_one_customer_and_one_open_page(meter, initech, stripe):
    stripe.replies_to_lose = 1
    await asyncio.gather(*(buy(meter, plan="starter") for _ in range(3)))

    [customer] = stripe.objects("customer")
    assert (await meter.organizations.get("initech")).stripe_customer_id == customer["id"]
    assert [each["status"] for each in stripe.objects("checkout.session")] == ["expired", "expired", "open"]


async def test_another_price_is_found_by_its_lookup_key_and_seats_are_the_quantity(meter, initech, stripe):
    stripe.objects("price")[1]["recurring"]["usage_type"] = "metered"
    await buy(meter, plan="starter", price="starter-yearly")
    await buy(meter, plan="business", seats=7)
    await buy(meter, plan="growth")

    assert [each["line_items"]["0"] for each in stripe.objects("checkout.session")] == [
        {"price": "price_year", "quantity": "1"},
        {"price": "price_business", "quantity": "7"},
        {"price": "price_growth"},
    ]


async def test_a_pack_is_granted_and_only_an_order_to_save_the_card_saves_it(meter, initech, stripe):
    for order, credits, cards in (
        ({"pack": "boost"}, 1000, 0),
        ({"pack": "boost", "save_card": True}, 2000, 1),
        ({"save_card": True}, 2000, 2),
    ):
        await initech.receive(*stripe.complete_checkout(await buy(meter, **order)))
        granted = (await initech.quota.status()).extra_remaining
        assert (granted, len(stripe.objects("payment_method"))) == (credits, cards)


async def test_only_a_live_subscription_to_our_plans_stops_a_sale(meter, acme, stripe):
    stripe.happen(
        subscribed(subscription="sub_ended", status="canceled"),
        subscribed(subscription="sub_never", status="incomplete_expired"),
        subscribed("price_of_another_product", subscription="sub_other"),
        subscribed(subscription="sub_sibling", organization_id="globex"),
    )
    assert "checkout" in await buy(meter, "acme", plan="starter")

    stripe.happen(subscribed(status="unpaid"))
    assert "billing_portal" in await buy(meter, "acme", plan="starter")


async def test_a_first_payment_that_is_under_way_stops_a_second_sale(meter, acme, stripe):
    stripe.happen(subscribed(subscription="sub_abandoned", status="incomplete"))
    stripe.complete_checkout(await buy(meter, "acme", plan="starter"))
    stripe.objects("subscription")[-1]["status"] = "incomplete"

    assert "billing_portal" in await buy(meter, "acme", plan="starter")


async def test_a_customer_may_be_an_account(meter, initech, stripe):
    stripe.add("customer", id="acct_1")
    await meter.organizations.set_stripe_customer("initech", "acct_1")
    stripe.complete_checkout(await buy(meter, plan="starter"))

    assert "billing_portal" in await buy(meter, plan="starter")


async def test_the_portal_is_never_another_organizations(meter, acme, initech, stripe):
    with pytest.raises(InvalidRequest, match="no Stripe customer yet"):
        await meter.billing.portal("initech", return_url=BACK)
    stripe.happen(event := subscribed(organization_id="initech"))
    await acme.receive(event)

    with pytest.raises(InvalidRequest, match='paid by "acme"'):
        await meter.billing.portal("initech", return_url=BACK)
    assert (
        await meter.billing.portal("acme", return_url=BACK)
        == stripe.objects("billing_portal.session")[0]["url"]
    )


async def test_a_bad_order_names_its_fault_and_writes_nothing(meter, initech, stripe):
    stripe.objects("price")[1]["active"] = False
    stripe.objects("price")[3]["lookup_key"] = None
    stripe.add_price("price_boost", 1000, interval="month")
    for order, fault in (
        ({}, "either a `plan` or a `pack`"),
        ({"plan": "starter", "pack": "boost", "save_card": True}, "either a `plan` or a `pack`"),
        ({"plan": "enterprise"}, "not on sale. Use one of starter, growth, business"),
        ({"plan": ""}, "not on sale"),
        ({"pack": "gift"}, "packs.NAME.stripe_price"),
        ({"plan": "starter", "price": "price_growth"}, "has no price"),
        ({"pack": "boost", "seats": 2}, "go with a `plan`"),
        ({"plan": "starter", "seats": 2}, "per_seat"),
        ({"plan": "business", "seats": 0}, "`seats` must be"),
        ({"save_card": "no"}, "True or False"),
        ({"plan": "starter", "success_url": "/billing"}, "`success_url` must be a whole URL"),
        ({"plan": "starter", "cancel_url": "https://a.example/\n"}, "`cancel_url`"),
        ({"plan": "growth"}, "archived"),
        ({"plan": "starter", "price": "starter-yearly"}, "Stripe has no price"),
        ({"pack": "boost"}, "paid once"),
    ):
        with pytest.raises(InvalidRequest, match=fault):
            await buy(meter, **order)
    with pytest.raises(OrganizationNotFound):
        await buy(meter, "nobody", plan="starter")
    assert stripe.objects("customer") == []


async def test_a_refused_key_is_named_but_not_shown(meter, initech, stripe):
    key, stripe.api_key = stripe.api_key, "sk_test_rolled"
    with pytest.raises(ConfigurationError, match="refused STRIPE_API_KEY") as refusal:
        await buy(meter, plan="starter")
    assert key[-4:] not in str(refusal.value)


async def test_selling_needs_the_key(meter, acme):
    with pytest.raises(ConfigurationError, match="STRIPE_API_KEY is not set"):
        await buy(meter, "acme", plan="starter")
