"""Plays those of the manual's dated examples about money whose numbers come from no other test."""

from itertools import pairwise

import pytest

from tests.billing.account import Account, day
from tests.billing.story import SETTINGS, Story, play
from tests.books import spend
from tests.ledger.sources.conftest import acme as acme
from tests.ledger.sources.customer import noon, pro

settings = pytest.mark.stepmeter


@pytest.mark.parametrize(
    ("plan", "move", "used", "renewal"),
    [
        ("pro", lambda quota: quota.upgrade_to_paid(plan="growth"), 7, 10),
        ("free", lambda quota: quota.upgrade_to_paid(plan="growth"), 0, 20),
        ("pro", lambda quota: quota.downgrade_to_free(), 0, 20),
        ("free", lambda quota: quota.downgrade_to_free(), 7, 10),
        ("pro", lambda quota: quota.reset(), 0, 20),
    ],
)
@settings(**pro())
async def test_the_table_of_moves_between_plans(meter, books, plan, move, used, renewal):
    books.set_clock(noon(1, 10))
    await meter.organizations.create("acme", plan=plan)
    await spend(meter, 7)
    books.set_clock(noon(1, 20))

    status = await move(meter.quota("acme"))

    assert (status.used, status.period_end.date()) == (used, noon(2, renewal).date())


@settings(**pro(100, rollover={"months": 1, "cap": 200}))
async def test_eighty_credits_roll_over_for_one_month(acme):
    await acme.call(credits=20)
    assert await acme.at(2, 10).balances() == [("rollover", 80), ("allowance", 100)]
    await acme.call(credits=30)
    assert await acme.balances() == [("rollover", 50), ("allowance", 100)]
    assert await acme.at(3, 10).balances() == [("rollover", 100), ("allowance", 100)]


@settings(**pro(rollover={"months": 2, "cap": 15}))
async def test_a_reset_keeps_only_what_had_rolled(acme):
    await acme.call(3)
    await acme.at(2, 20).quota.reset()
    assert await acme.balances() == [("rollover", 7), ("allowance", 10)]


@pytest.mark.parametrize(("back", "remaining"), [((2, 25), 17), ((3, 16), 10)])
@settings(**pro(rollover={"months": 2, "cap": 15}))
async def test_rolled_credits_wait_until_the_free_period_ends(acme, back, remaining):
    await acme.call(3)
    await acme.at(2, 15).quota.downgrade_to_free()
    assert (await acme.at(*back).quota.upgrade_to_paid(plan="pro")).remaining == remaining


@settings(**pro(40, refills=[{"credits": 3, "every": "day"}]))
async def test_four_sources_share_a_call_of_fifty(acme):
    await acme.quota.grant(2, first=True)
    await acme.quota.grant(100)
    await acme.call(credits=50)
    assert (await acme.remaining(), acme.paid_by()) == (95, {"grant": 7, "refill": 3, "allowance": 40})


@settings(**pro(1000))
async def test_uncovered_credits_count_against_an_upgrade(acme, meter):
    await spend(meter, 1002)
    assert (await acme.quota.upgrade_to_paid(plan="growth")).remaining == 3998


@pytest.mark.parametrize(("refunded", "expiry"), [((1, 11), (2, 10)), ((2, 20), (3, 22))])
@settings(**pro(refills=[{"credits": 5, "every": "day"}]))
async def test_a_refund_of_lapsed_credits_is_a_grant_until_the_date_given(acme, refunded, expiry):
    await acme.call(credits=5)
    await acme.at(*refunded).refund()
    [grant] = await acme.quota.grants()
    assert (grant.credits, grant.expires_at.date()) == (5, noon(*expiry).date())


@settings(**pro(3))
async def test_a_refunded_workflow_leaves_the_five_entries_of_the_books(acme):
    await acme.at(1, 19).quota.grant(50)
    await acme.at(1, 20).call(4, credits=10)
    await acme.at(1, 21).refund()

    entries = await acme.quota.entries(days=30)

    assert sorted((each.recorded_at.day, each.kind, each.source, each.credits) for each in entries) == [
        (19, "grant", "grant", 50),
        (20, "charge", "allowance", -3),
        (20, "charge", "grant", -37),
        (21, "refund", "allowance", 3),
        (21, "refund", "grant", 37),
    ]


@settings(**pro(2000, rollover={}))
async def test_an_imported_period_rolls_over_and_an_ended_one_counts_for_nothing(meter, books):
    file = "id,plan,period_start,used\n{},pro,2026-12-28,1200\n"
    books.set_clock(noon(1, 10))
    await meter.organizations.import_csv(file.format("early").encode())
    books.set_clock(noon(1, 29))
    [late] = await meter.organizations.import_csv(file.format("late").encode())

    assert (await meter.quota("early").status()).remaining == 2800
    assert (late.remaining, late.period_end) == (2000, day(2, 28))


STORIES = []
story = STORIES.append


@story
def a_declined_renewal_keeps_what_was_left_until_it_is_paid(s):
    s.spend(day(1, 5), 90)
    s.subscribe("starter")
    s.spend(day(2, 9), 600)
    s.renew(day(2, 10), pays=False)
    s.change(day(2, 10, 1), status="past_due")
    s.expect(day(2, 13), "starter", 400)
    s.pay(day(2, 10), at=day(2, 14))
    s.change(day(2, 14), status="active")
    s.expect(day(2, 15), "starter", 1000, day(2, 10), period_end=day(3, 10))


@story
def weekly_payments_refill_once_a_month(s):
    s.subscribe("starter", until=day(1, 17))
    s.spend(day(1, 11), 1000)
    for start, end in pairwise((day(1, 17), day(1, 24), day(1, 31), day(2, 7), day(2, 14))):
        s.renew(start, end)
    s.expect(day(2, 9), "starter", 0)
    s.expect(day(2, 10, 1), "starter", 1000)


@story
def a_year_from_31_january_refills_until_31_december(s):
    s.subscribe("starter", day(1, 31), day(1, 31, year=2028))
    s.expect(day(3, 1), "starter", 1000, day(2, 28))
    s.expect(day(4, 1), "starter", 1000, day(3, 31))
    s.expect(day(2, 5, year=2028), "starter", 1000, day(12, 31))


@story
def a_cancellation_after_unpaid_begins_no_second_free_period(s):
    s.subscribe("starter")
    s.spend(day(1, 11), 700)
    s.change(day(1, 14), status="unpaid")
    s.spend(day(1, 14, 1), 60)
    s.change(day(1, 15), "deleted")
    s.expect(day(1, 16), "free", 40, period_end=day(2, 14))


@pytest.mark.parametrize("tell", STORIES, ids=lambda tell: tell.__name__)
@settings(**SETTINGS)
async def test_a_subscriber_has_what_the_manual_says(tell, meter, books):
    tell(told := Story("acme"))
    await play(told, Account(meter, books))
