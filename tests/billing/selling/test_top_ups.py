"""Automatic top-ups: unless a test says otherwise, 1,000 credits for $10 under 100, twice a month."""

import asyncio
from datetime import timedelta
from decimal import Decimal

import pytest

from stepmeter import ConfigurationError, InvalidRequest, Stepmeter
from stepmeter.billing import api
from stepmeter.billing.selling import collection
from stepmeter.db import payments
from stepmeter.testing.stripe import refund_event
from tests.billing.account import day
from tests.billing.selling.conftest import PACKS, PLANS


async def stopped(customer):
    return (await customer.meter.billing.top_up("acme")).stopped_reason


async def test_one_pack_is_bought_when_the_balance_falls_under_the_threshold(customer, meter, stripe):
    await customer.spend(900)
    await customer.collect()
    agreed = await customer.agree()
    await customer.collect()
    assert (agreed.amount, agreed.card, customer.charged()) == (Decimal(10), "visa 4242", [])
    assert "1,000 credits for $10.00 on visa 4242" in (await customer.quota.history())[0].cause

    await asyncio.gather(*(customer.spend(1) for _ in range(5)))
    await asyncio.gather(*(customer.collect() for _ in range(3)))
    await customer.receive(*stripe.events)

    assert (customer.charged(), await customer.states()) == ([1000], ["paid"])
    assert ((await customer.quota.status()).remaining, await meter.audit()) == (1095, [])


async def test_the_cap_holds_until_the_next_month_even_if_it_agrees_again(short, meter):
    for _ in range(3):
        await short.collect()
        await short.agree()
        await short.spend(1000)
    assert (short.charged(), (await meter.billing.top_up("acme")).bought_this_month) == ([1000] * 2, 2)

    short.wait_until(day(2, 1))
    await short.collect()
    assert short.charged() == [1000] * 3


@pytest.mark.stepmeter(
    plans={
        "starter": PLANS["starter"] | {"refills": [{"credits": 500, "every": "day", "models": ["*:small"]}]}
    }
)
async def test_credits_that_pay_only_for_some_models_do_not_count_towards_the_threshold(customer):
    await customer.quota.grant(500, models=["*:small"])
    await customer.quota.grant(500, models=["*:small"], first=True)
    await customer.agree()
    for credits, charged in ((900, []), (1, [1000])):
        await customer.spend(credits)
        await customer.collect()
        assert customer.charged() == charged


async def test_credits_that_expire_call_for_a_top_up_without_any_step(customer):
    await customer.quota.grant(500, expires_at=day(1, 15) + timedelta(days=1))
    await customer.agree()
    await customer.spend(1000)
    for moment, charged in ((day(1, 15, 12), []), (day(1, 17), [1000])):
        customer.wait_until(moment)
        await customer.collect()
        assert customer.charged() == charged


@pytest.mark.parametrize(
    ("outcome", "reason"), [("card_declined", "was declined"), ("authentication_required", "authenticate")]
)
async def test_a_refusal_stops_top_ups_until_the_organization_agrees_again(short, stripe, outcome, reason):
    short.card["outcome"] = outcome
    await short.collect()
    await short.spend(1)
    await short.collect()
    assert (reason in await stopped(short), await short.states()) == (True, ["failed"])
    assert [each["status"] for each in stripe.objects("payment_intent")] == ["canceled"]

    stripe.add_card("cus_acme", "4444")
    assert (await short.agree()).card == "visa 4444"
    await short.collect()
    assert (short.charged(), await stopped(short)) == ([1000], None)


@pytest.mark.parametrize(
    ("ending", "state", "credits"), [("succeed", "paid", 1000), ("card_declined", "failed", 0)]
)
async def test_a_slow_payment_stays_the_only_one_and_grants_only_when_paid(
    short, stripe, ending, state, credits
):
    short.card["outcome"] = "processing"
    for _ in range(2):
        await short.collect()
        await short.spend(1)
    assert (await short.states(), (await short.quota.status()).extra_remaining) == (["pending"], 0)

    short.card["outcome"] = ending
    stripe.collect()
    await short.collect()
    assert (await short.states(), (await short.quota.status()).extra_remaining) == ([state], credits)


@pytest.mark.parametrize("is_prepared", [False, True])
async def test_nothing_is_charged_once_consent_is_withdrawn(short, meter, stripe, is_prepared):
    if is_prepared:
        await collection.prepare(meter._store, *short.open_keys())
    await meter.billing.stop_top_up("acme")
    await short.collect()

    assert (await short.states(), stripe.charges, await meter.billing.top_up("acme")) == (["void"], [], None)


@pytest.mark.parametrize(
    ("kind", "change", "reason"),
    [
        ("price", {"unit_amount": 1200}, "no longer those that were agreed to"),
        ("price", {"active": False}, "archived"),
        ("payment_method", {"customer": None}, "not attached"),
        ("customer", {"deleted": True}, "No such customer"),
    ],
)
async def test_only_what_was_agreed_to_is_bought(short, stripe, kind, change, reason):
    stripe.objects(kind)[-1].update(change)
    await short.collect()

    assert (reason in await stopped(short), stripe.charges) == (True, [])


@pytest.mark.parametrize("packs", [{}, {"boost": PACKS["boost"] | {"credits": 10}}])
async def test_a_pack_that_changes_just_before_it_is_paid_is_not_bought(short, meter, configure, packs):
    await collection.prepare(meter._store, *short.open_keys())
    async with Stepmeter(configure(plans=PLANS, packs=packs)) as restarted:
        await short.collect(restarted)

    assert (short.charged(), "no longer those" in str(await stopped(short))) == ([], True)


async def test_a_paid_top_up_without_a_pack_stays_open_until_it_is_dismissed(short, meter, stripe, configure):
    [key] = short.open_keys()
    intent = (await collection.prepare(meter._store, key))["stripe_id"]
    # Release 0.2 did not note on an intent what its pack held.
    del stripe.objects("payment_intent")[-1]["metadata"]["stepmeter_credits"]
    async with api.connect(meter.settings) as account:
        card = {"payment_method": (await meter._store.run(payments.agreement, "acme"))["payment_method_id"]}
        await account.post(f"payment_intents/{intent}/confirm", card | {"off_session": True})
    async with Stepmeter(configure(plans=PLANS, packs={})) as restarted:
        assert (await collection.confirm(restarted._store, key))["state"] == "pending"
        [event] = await restarted.billing.unresolved()
        await restarted.billing.dismiss(event.event_id, reason="Granted by hand")

    assert (await collection.confirm(meter._store, key))["state"] == "paid"
    assert (short.charged(), (await short.quota.status()).extra_remaining) == ([1000], 0)
    assert await meter.audit() == []


async def test_a_test_key_sells_nothing_in_live_mode(short, configure, stripe):
    settings = configure(plans=PLANS, packs=PACKS, stripe={"base_url": stripe.url, "live_mode": True})
    async with Stepmeter(settings) as live:
        with pytest.raises(ConfigurationError, match="live_mode"):
            await short.collect(live)
        with pytest.raises(ConfigurationError, match="live_mode"):
            await live.billing.checkout("acme", pack="boost", success_url="https://app.example/")

    assert (short.charged(), (await short.quota.status()).extra_remaining) == ([], 0)


async def test_a_former_customers_card_is_not_charged(short, meter, stripe):
    await meter.organizations.set_stripe_customer("acme", "cus_other")
    await short.collect()

    assert ("customer has changed" in await stopped(short), stripe.charges) == (True, [])


async def test_a_refund_takes_the_pack_back_and_does_not_buy_it_again(short, stripe):
    await short.collect()
    session = stripe.charges[0]["source"].removeprefix("pi_")
    await short.hear(refund_event(amount=1000, amount_refunded=1000, session=session, customer="cus_acme"))
    await short.collect()

    assert ((await short.quota.status()).extra_remaining, short.charged()) == (0, [1000])
    assert "refunded" in await stopped(short)


async def test_consent_needs_a_card_a_fixed_price_and_sound_terms(customer, meter, stripe):
    for terms, fault in (
        ({"threshold": 0}, "`threshold`"),
        ({"monthly_cap": 0}, "`monthly_cap`"),
        ({"monthly_cap": 2.5}, "`monthly_cap`"),
        ({"pack": "gift"}, "not on sale"),
    ):
        with pytest.raises(InvalidRequest, match=fault):
            await customer.agree(**terms)
    customer.card["customer"] = None
    assert (await meter.billing.top_up_offer("acme", "boost")).card is None
    with pytest.raises(InvalidRequest, match="no saved card"):
        await customer.agree()
    stripe.add_price("price_boost", None)
    with pytest.raises(InvalidRequest, match="fixed amount"):
        await customer.agree()
