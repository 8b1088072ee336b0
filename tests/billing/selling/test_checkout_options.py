"""Checkout on an account with tax, trials, Managed Payments and deleted customers."""

import pytest

from stepmeter import ConfigurationError, InvalidRequest, Stepmeter
from stepmeter.testing.stripe import checkout_event
from tests.billing.account import Account, day, subscribed
from tests.billing.selling.conftest import PACKS, PLANS
from tests.billing.selling.test_checkout import BACK, buy, initech  # noqa: F401

ORDERS = ({"pack": "boost", "save_card": True}, {"save_card": True}, {"plan": "starter"})
pytestmark = pytest.mark.usefixtures("initech")


@pytest.fixture
def selling(configure, stripe):
    """Makes another `Stepmeter` on the same database, with these `[stripe]` settings."""
    return lambda packs=PACKS, **given: Stepmeter(
        configure(plans=PLANS, packs=packs, stripe={"base_url": stripe.url, **given})
    )


def last_session(stripe):
    return stripe.objects("checkout.session")[-1]


async def test_every_kind_of_page_opens_on_an_account_with_managed_payments(meter, stripe):
    stripe.managed_payments = True
    assert ["checkout" in await buy(meter, **order) for order in ORDERS] == [True] * 3


@pytest.mark.parametrize("tax", [{"automatic_tax": True}, {"tax_rates": ["txr_vat"]}])
async def test_plans_and_packs_are_taxed_and_the_tax_is_no_revenue(selling, acme, books, stripe, tax):
    stripe.tax_percent = 20
    stripe.add("tax_rate", id="txr_vat", percentage=20)
    switches = dict.fromkeys(("tax_id_collection", "allow_promotion_codes", "invoice_packs"), True)
    async with selling(**tax, **switches) as meter:
        for order in ORDERS:
            await acme.receive(*stripe.complete_checkout(await buy(meter, **order)))

    assert [charge["amount"] for charge in stripe.charges] == [1200, 3000]
    pack, _, plan = stripe.objects("checkout.session")
    for session in (pack, plan):
        assert (session["allow_promotion_codes"], session["tax_id_collection"]) == (
            "true",
            {"enabled": "true"},
        )
    assert pack["invoice"] == stripe.objects("invoice")[0]["id"]
    earned = books.sql("SELECT kind, amount FROM stepmeter.revenue ORDER BY amount")
    assert earned == [{"kind": "pack", "amount": 1000}, {"kind": "plan", "amount": 2500}]


async def test_saving_a_card_collects_the_address_that_taxed_top_ups_need(selling, stripe):
    async with selling(automatic_tax=True) as meter:
        stripe.complete_checkout(await buy(meter, save_card=True))
    assert stripe.objects("customer")[0]["address"]


@pytest.mark.stepmeter(plans={name: plan | {"trial_days": 14} for name, plan in PLANS.items()})
@pytest.mark.parametrize("is_heard", [True, False])
async def test_only_the_first_subscription_has_a_trial(meter, acme, stripe, is_heard):
    stripe.happen(subscribed(subscription="sub_never", status="incomplete_expired"))
    events = stripe.complete_checkout(await buy(meter, "acme", plan="growth"))
    if is_heard:
        await acme.receive(*events)
        status = await acme.quota.status()
        assert (status.plan, status.period_end) == ("trial", day(1, 29))
        await acme.receive(*stripe.delete_customer("cus_acme"))
    else:
        stripe.objects("subscription")[-1]["status"] = "canceled"

    stripe.complete_checkout(await buy(meter, "acme", plan="starter"))
    assert [charge["amount"] for charge in stripe.charges] == [2500]


async def test_options_are_laid_over_the_settings_table_by_table(selling, stripe):
    usual = {"locale": "de", "submit_type": "subscribe", "subscription_data": {"description": "Credits"}}
    own = {"locale": "fr", "discounts": [{"coupon": "WELCOME"}], "automatic_tax": {"enabled": True}}
    own["subscription_data"] = {"metadata": {"campaign": "spring"}}
    async with selling(allow_promotion_codes=True, checkout_options={"plan": usual}) as meter:
        await buy(meter, plan="starter", options=own)
        plan = last_session(stripe)
        await buy(meter, pack="boost")

    assert (plan["locale"], plan["submit_type"], "locale" in last_session(stripe)) == (
        "fr",
        "subscribe",
        False,
    )
    metadata = {"organization_id": "initech", "campaign": "spring"}
    assert plan["subscription_data"] == {"description": "Credits", "metadata": metadata}


async def test_options_cannot_change_who_buys_what(meter, selling, stripe):
    endless = {}
    endless["again"] = endless
    for options, fault in (
        ({"customer": "cus_other"}, '"customer"'),
        ({"stripe_account": "acct_other"}, '"stripe_account"'),
        ({"metadata": {"stepmeter_credits": "9999"}}, "metadata.stepmeter_credits"),
        ({"subscription_data": {"metadata": {"organization_id": "acme"}}}, "organization_id"),
        ({"metadata[pack]": "gift"}, "without brackets"),
        ({"metadata": None}, "a table"),
        ({"locale": object()}, "text, a number or a boolean"),
        ({"locale": "x" * 50_000}, "longer than"),
        (endless, "nested"),
        ("locale=de", "must be a dict"),
    ):
        with pytest.raises(InvalidRequest, match=fault):
            await buy(meter, pack="boost", options=options)
    assert stripe.objects("checkout.session") == []
    with pytest.raises(InvalidRequest, match=r"Stripe refused.*colour"):
        await buy(meter, pack="boost", options={"colour": "red"})
    with pytest.raises(ConfigurationError, match="must not set"):
        selling(checkout_options={"pack": {"mode": "setup"}})
    with pytest.raises(ConfigurationError, match="Keep one"):
        selling(automatic_tax=True, tax_rates=["txr_vat"])


async def test_a_pack_gives_what_it_held_when_it_was_sold(selling, acme, stripe):
    stripe.add("customer", id="cus_acme")
    earlier = {"credits": 1500, "stripe_price": "price_boost", "expires_after_days": 10}
    async with selling(packs={"boost": earlier, "retired": earlier | {"credits": 7}}) as meter:
        pages = [await buy(meter, "acme", pack=pack) for pack in ("boost", "retired")]
        # A Payment Link's session says nothing of the pack's credits, and its bank debit takes days.
        by_link = {"customer": "cus_acme", "pack": "boost"}
        await Account(meter, acme.books).receive(
            checkout_event(payment_status="unpaid", at=day(1, 11), **by_link)
        )
    await acme.receive(checkout_event("async_payment_succeeded", at=day(1, 15), **by_link))
    for page in pages:
        await acme.receive(*stripe.complete_checkout(page))

    assert (await acme.quota.status()).extra_remaining == 3007
    acme.books.set_clock(day(1, 26))
    assert (await acme.quota.status()).extra_remaining == 0


@pytest.mark.parametrize("is_cleared", [False, True])
async def test_a_deleted_customer_is_replaced_each_time(meter, stripe, is_cleared):
    for order in ORDERS:
        await buy(meter, **order)
        customer = (await meter.organizations.get("initech")).stripe_customer_id
        assert last_session(stripe)["customer"] == customer == stripe.objects("customer")[-1]["id"]
        stripe.delete_customer(customer)
        if is_cleared:
            await meter.organizations.set_stripe_customer("initech", None)
    assert len(stripe.objects("customer")) == 3


async def test_a_subscriber_whose_customer_was_deleted_can_subscribe_again(meter, customer, stripe):
    late = stripe.delete_customer(customer.id)
    with pytest.raises(InvalidRequest, match=r"no longer exists\. Send it to Checkout"):
        await meter.billing.portal("acme", return_url=BACK)

    await customer.receive(*stripe.complete_checkout(await buy(meter, "acme", plan="growth")))
    await customer.receive(*late)
    assert ((await customer.standing())[0], await customer.reasons()) == ("growth", [])
    earned = customer.books.sql("SELECT plan FROM stepmeter.revenue ORDER BY amount")
    assert earned == [{"plan": "starter"}, {"plan": "growth"}]


async def test_the_wrong_key_replaces_no_customer_who_has_paid(meter, acme, stripe):
    await acme.receive(subscribed() | {"livemode": True})
    with pytest.raises(ConfigurationError, match="right account and mode"):
        await buy(meter, "acme", pack="boost")
    assert (await meter.organizations.get("acme")).stripe_customer_id == "cus_acme"
