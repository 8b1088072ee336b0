"""Which plan a customer's subscriptions give."""

import pytest

from stepmeter import Stepmeter
from tests.billing.account import START, Account, changed, day, paid, subscribed


@pytest.mark.parametrize("legacy", [False, True])
async def test_subscribing_starts_a_period_and_an_upgrade_keeps_its_usage(acme, legacy):
    await acme.spend(90)
    created = subscribed(legacy=legacy)
    await acme.receive(created)
    assert await acme.standing() == ("starter", 1000, 0, START)

    await acme.spend(800)
    upgraded = changed(created, day(1, 15), price="price_growth")
    await acme.receive(upgraded)

    assert await acme.standing() == ("growth", 5000, 800, START)
    assert (await acme.quota.status()).remaining == 4200
    latest = (await acme.quota.history())[0]
    assert (latest.cause, latest.reference, latest.limit) == (
        "Stripe subscription sub_acme is active on the price price_growth",
        upgraded["id"],
        5000,
    )


async def test_each_status_gives_its_allowance(acme):
    await acme.receive(last := subscribed(), paid(START, period_end=day(1, 11)))
    steps = [("past_due", "starter"), ("unpaid", "free"), ("active", "starter"), ("paused", "free")]
    steps += [("trialing", "trial"), ("of_a_later_api", "free"), ("active", "starter"), ("canceled", "free")]
    for hour, (status, plan) in enumerate([*steps, ("active", "free")], 1):
        await acme.receive(last := changed(last, day(1, 11, hour), status=status))
        assert (await acme.standing())[0] == plan, status


async def test_an_incomplete_subscription_is_as_if_it_did_not_exist(acme):
    await acme.spend(40)
    before = await acme.standing()
    created = subscribed(status="incomplete")
    await acme.receive(created, changed(created, day(1, 11), "deleted", status="incomplete_expired"))
    assert await acme.standing() == before


async def test_a_late_incomplete_creation_in_the_same_second_does_not_undo_the_activation(acme):
    created = subscribed(status="incomplete")
    await acme.receive(changed(created, START, status="active"), created)
    assert await acme.standing() == ("starter", 1000, 0, START)


async def test_cancelling_starts_a_free_period_once(acme):
    await acme.receive(created := subscribed())
    await acme.spend(700)
    await acme.receive(unpaid := changed(created, day(1, 14), status="unpaid"))
    assert await acme.standing() == ("free", 100, 0, day(1, 14))

    await acme.spend(60)
    await acme.receive(changed(unpaid, day(1, 15), "deleted"))
    assert await acme.standing() == ("free", 100, 60, day(1, 14))
    assert await acme.standing(day(2, 15)) == ("free", 100, 0, day(2, 14))


async def test_resuming_within_the_window_starts_a_period_and_keeps_the_renewal_date(acme):
    await acme.receive(created := subscribed())
    await acme.spend(700)
    paused = changed(created, day(1, 12), "paused")
    await acme.receive(paused, changed(paused, day(1, 14), "resumed"))
    assert await acme.standing() == ("starter", 1000, 0, day(1, 14))
    assert (await acme.quota.status()).period_end == day(2, 10)


@pytest.mark.parametrize("old_price", ["price_starter", "price_growth"])
async def test_deleting_an_old_subscription_does_not_touch_the_new_one(acme, old_price):
    old = subscribed(old_price, subscription="sub_old")
    await acme.receive(old, subscribed("price_growth", anchor=day(1, 12), at=day(1, 12)))
    await acme.spend(300)
    await acme.receive(changed(old, day(1, 15), "deleted"))
    assert await acme.standing() == ("growth", 5000, 300, day(1, 12))


@pytest.mark.stepmeter(
    plans={
        "starter": {"stripe_prices": ["price_starter"]},
        "endless": {"credits": -1, "stripe_prices": ["price_endless"]},
    }
)
async def test_the_largest_live_plan_wins(acme):
    endless = subscribed("price_endless", subscription="sub_endless")
    trial = subscribed("price_endless", subscription="sub_trial", status="trialing", anchor=day(1, 13))
    await acme.receive(endless, subscribed(anchor=day(1, 12)), trial)
    assert await acme.standing() == ("endless", -1, 0, START)

    await acme.receive(changed(endless, day(1, 15), "deleted"))
    assert await acme.standing() == ("starter", 1000, 0, day(1, 12))


async def test_what_an_operator_sets_lasts_until_stripe_changes_the_plan(acme):
    await acme.receive(created := subscribed())
    await acme.quota.upgrade_to_paid(7000, plan="starter")
    await acme.spend(500)
    reset_at = (await acme.quota.reset()).period_start
    await acme.receive(toggled := changed(created, day(1, 15)), paid(START))
    assert await acme.standing() == ("starter", 7000, 0, reset_at)

    await acme.receive(paid(day(2, 10)))
    assert await acme.standing() == ("starter", 7000, 0, reset_at)
    assert await acme.standing(day(2, 11)) == ("starter", 7000, 0, day(2, 10))

    await acme.spend(20)
    reset_at = (await acme.quota.reset()).period_start
    await acme.receive(changed(toggled, day(2, 11), price="price_growth"))
    assert await acme.standing() == ("growth", 5000, 0, reset_at)


async def test_late_news_of_a_dead_subscription_does_not_undo_a_plan_set_by_hand(acme):
    created = subscribed()
    unpaid = changed(created, day(1, 12), status="unpaid")
    await acme.receive(created, changed(unpaid, day(1, 14), "deleted"))
    await acme.quota.upgrade_to_paid(plan="enterprise")
    await acme.receive(unpaid, paid(START))
    assert (await acme.standing())[0] == "enterprise"


async def test_a_paid_plan_set_by_hand_keeps_its_usage_when_stripe_takes_over(acme):
    await acme.quota.upgrade_to_paid(plan="starter")
    await acme.spend(800)

    await acme.receive(
        created := subscribed(), paid(START), changed(created, day(1, 15), price="price_growth")
    )
    assert (await acme.standing())[:3] == ("growth", 5000, 800)

    await acme.receive(paid(day(2, 10), "price_growth"))
    assert await acme.standing(day(2, 11)) == ("growth", 5000, 0, day(2, 10))


async def test_a_billing_cycle_that_starts_after_a_plan_set_by_hand_starts_a_period(acme):
    await acme.quota.upgrade_to_paid(plan="starter")
    await acme.spend(800)
    acme.books.set_clock(day(1, 20))

    await acme.receive(subscribed(anchor=day(1, 20), at=day(1, 20)))

    assert await acme.standing() == ("starter", 1000, 0, day(1, 20))


async def test_subscribers_keep_a_plan_that_has_left_the_settings(acme, configure):
    async with Stepmeter(
        configure(plans={"retro": {"credits": 777, "stripe_prices": ["price_retro"]}})
    ) as old:
        await Account(old, acme.books).receive(created := subscribed("price_retro"))

    await acme.receive(renewed := changed(created, day(2, 10), period_start=day(2, 10)))
    await acme.receive(paid(day(2, 10), "price_retro"))
    assert await acme.standing(day(2, 11)) == ("retro", 777, 0, day(2, 10))

    await acme.receive(changed(renewed, day(2, 11), "deleted"))
    assert (await acme.standing())[0] == "free"
