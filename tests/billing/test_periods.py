"""When credits refill, and when they do not."""

import random
from datetime import UTC, datetime

import pytest

from stepmeter.billing.windows import window
from tests.billing.account import START, changed, day, paid, subscribed

FEBRUARY = day(2, 10)
NEXT_YEAR = day(1, 10, year=2028)


@pytest.mark.parametrize("legacy", [False, True])
async def test_a_renewal_refills_when_it_is_paid_and_nothing_else_does(acme, legacy):
    await acme.receive(created := subscribed(legacy=legacy), paid(START, legacy=legacy))
    await acme.spend(600)
    changes = await acme.quota.history()

    renewed = changed(created, FEBRUARY, period_start=FEBRUARY)
    overdue = changed(renewed, day(2, 10, 1), status="past_due")
    leaving = changed(overdue, day(2, 11), status="past_due")
    leaving["data"]["object"]["cancel_at_period_end"] = True
    staying = changed(leaving, day(2, 12), status="past_due")
    proration = {"period_end": day(3, 10), "billing_reason": "subscription_update", "proration": True}
    manual = paid(day(2, 13), billing_reason="manual", legacy=legacy)
    await acme.receive(
        renewed, overdue, leaving, staying, paid(day(2, 13), legacy=legacy, **proration), manual
    )
    assert await acme.standing(day(2, 14)) == ("starter", 1000, 600, START)
    assert await acme.quota.history() == changes

    await acme.receive(renewal := paid(FEBRUARY, at=day(2, 14), legacy=legacy))
    assert await acme.standing() == ("starter", 1000, 0, FEBRUARY)
    latest = (await acme.quota.history())[0]
    assert f"invoice {renewal['data']['object']['id']} was paid" in latest.cause
    assert (latest.reference, latest.period_start) == (renewal["id"], FEBRUARY)


async def test_a_trial_is_one_window_and_its_invoice_refills_nothing(acme):
    trial = subscribed(status="trialing", period_end=day(3, 20))
    await acme.receive(trial)
    await acme.spend(30)
    await acme.receive(paid(START, period_end=day(3, 20), amount=0, billing_reason="subscription_create"))
    await acme.receive(extended := changed(trial, day(1, 20), status="trialing", period_end=day(3, 25)))
    assert await acme.standing(day(3, 19)) == ("trial", 50, 30, START)
    assert (await acme.quota.status()).period_end == day(3, 25)

    await acme.receive(changed(extended, day(3, 25), period_start=day(3, 25)))
    assert await acme.standing(day(3, 26)) == ("starter", 1000, 0, day(3, 25))


async def test_a_yearly_plan_refills_monthly_as_far_as_it_is_paid(acme):
    anchor, end = day(1, 31), day(1, 31, year=2028)
    yearly = subscribed("price_y", lookup_key="starter-yearly", anchor=anchor, period_end=end)
    await acme.receive(yearly, paid(anchor, "price_y", period_end=end, billing_reason="subscription_create"))
    for now, start in [(day(2, 27), anchor), (day(3, 1), day(2, 28)), (day(4, 1), day(3, 31))]:
        assert await acme.standing(now) == ("starter", 1000, 0, start)
        await acme.spend(900)
    assert (await acme.standing(day(3, 1, year=2028)))[3] == day(12, 31)


async def test_a_weekly_plan_does_not_refill_weekly(acme):
    await acme.receive(subscribed(period_end=day(1, 17)))
    await acme.spend(400)
    for start, end in [(day(1, 17), day(1, 24)), (day(1, 24), day(1, 31)), (day(2, 7), day(2, 14))]:
        await acme.receive(paid(start, period_end=end))
        assert await acme.standing(start) == ("starter", 1000, 400, START)
    assert await acme.standing(day(2, 11)) == ("starter", 1000, 0, FEBRUARY)


async def test_restarting_the_cycle_starts_a_period_and_the_old_year_still_counts(acme):
    await acme.receive(yearly := subscribed(period_end=NEXT_YEAR), paid(START, period_end=NEXT_YEAR))
    await acme.spend(900)
    await acme.receive(changed(yearly, day(1, 14), anchor=day(1, 14)))
    await acme.receive(paid(day(1, 14), billing_reason="subscription_update"))
    assert await acme.standing() == ("starter", 1000, 0, day(1, 14))
    assert (await acme.standing(day(3, 1)))[3] == day(2, 14)


async def test_an_anchor_in_the_future_opens_the_window_before_it(acme):
    await acme.receive(subscribed(anchor=day(2, 1), period_start=START, period_end=day(2, 1)))
    await acme.spend(10)
    assert await acme.standing(day(2, 2)) == ("starter", 1000, 10, day(1, 1))
    await acme.receive(paid(day(2, 1)))
    assert await acme.standing() == ("starter", 1000, 0, day(2, 1))


async def test_a_subscription_first_seen_in_mid_life_opens_its_present_window(acme):
    await acme.receive(subscribed(anchor=day(3, 10, year=2025), period_start=START))
    assert await acme.standing() == ("starter", 1000, 0, START)


async def test_a_yearly_add_on_does_not_pay_for_a_monthly_plan(acme):
    created = subscribed()
    items = created["data"]["object"]["items"]["data"]
    items.insert(0, items[0] | {"price": {"id": "price_a"}, "current_period_end": int(NEXT_YEAR.timestamp())})
    await acme.receive(created, paid(START, "price_a", period_end=NEXT_YEAR), paid(START))
    assert await acme.standing(day(3, 1)) == ("starter", 1000, 0, START)
    assert await acme.reasons() == []


@pytest.mark.parametrize("lines", ["on a later page", "in arrears"])
async def test_a_renewal_whose_lines_do_not_show_the_cycle_still_refills(acme, lines):
    renewal = paid(FEBRUARY)
    listed = renewal["data"]["object"]["lines"]
    listed["data"] = paid(START)["data"]["object"]["lines"]["data"]
    listed["has_more"] = lines == "on a later page"
    await acme.receive(subscribed(), renewal)
    assert (await acme.standing(day(3, 20)))[3] == FEBRUARY


def test_windows_agree_with_the_databases(books):
    draw = random.Random(4)
    for _ in range(200):
        anchor = day(draw.choice([1, 3, 8, 12]), draw.choice([1, 15, 29, 30, 31]), draw.randrange(24))
        seconds = int(anchor.timestamp()) + 86400 * draw.randrange(-400, 800) - draw.randrange(2)
        moment = datetime.fromtimestamp(seconds, UTC)
        [row] = books.sql("SELECT stepmeter.monthly_window(%s, %s) AS span", anchor, moment)
        expected = (row["span"].lower.timestamp(), row["span"].upper.timestamp())
        assert window(int(anchor.timestamp()), seconds) == expected
