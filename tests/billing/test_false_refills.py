"""Stories in which an anchor, a credit or a status could be mistaken for a payment, or hide one."""

from datetime import timedelta

import pytest

from tests.billing.account import START, Account, day
from tests.billing.story import SETTINGS, Story, line, play, prorated
from tests.billing.test_bought_time import APRIL, FEBRUARY, NEXT_YEAR

pytestmark = pytest.mark.stepmeter(**SETTINGS)

WEEK = timedelta(days=7)
STORIES = []
story = STORIES.append


@story
def a_week_that_meets_a_former_anchor_refills_nothing(s):
    s.subscribe("starter")
    s.change(at := day(1, 20), anchor=at, period_end=at + WEEK)
    s.invoice(at, line("starter", at, at + WEEK))
    s.spend(day(1, 21), 1000)
    for n in (1, 2, 3):
        s.renew(at + n * WEEK, at + (n + 1) * WEEK)
        s.expect(at + n * WEEK, "starter", 0, at)


@story
def an_unpaid_change_from_weeks_to_months_refills_nothing(s):
    s.subscribe("starter", until=START + WEEK)
    s.renew(day(1, 17), day(1, 24))
    s.spend(day(1, 18), 1000)
    s.renew(day(1, 24), anchor=day(1, 24), pays=False, status="past_due")
    s.expect(day(1, 25), "starter", 0, START)


@story
def a_cancellation_at_the_end_of_a_week_refills_nothing(s):
    s.subscribe("starter", until=START + WEEK)
    s.renew(day(1, 17), day(1, 24))
    s.spend(day(1, 18), 1000)
    s.change(day(1, 19), anchor=day(1, 24), period_start=day(1, 17), period_end=day(1, 24))
    s.expect(day(1, 20), "starter", 0, START)


@story
def an_anchor_that_moves_within_a_short_first_period_refills_nothing(s):
    s.subscribe("starter", until=day(2, 1), anchor=day(2, 1), period_start=START, pays=False)
    s.invoice(START, prorated("starter", START, day(2, 1)), reason="subscription_create")
    s.spend(day(1, 11), 1000)
    s.change(day(1, 12), anchor=FEBRUARY, period_start=START, period_end=FEBRUARY)
    s.expect(day(1, 13), "starter", 0)


@story
def a_second_restart_with_credit_carries_over_though_an_older_year_still_runs(s):
    s.subscribe("growth", until=NEXT_YEAR)
    s.change(at := day(1, 12), anchor=at)
    s.invoice(at, line("growth", at))
    s.spend(day(1, 13), 5000)
    s.change(at := day(1, 14), anchor=at)
    s.invoice(at, prorated("growth", at, day(2, 12), -2300), line("growth", at))
    s.expect(day(1, 15), "growth", 0)


@story
def a_full_restart_after_a_prorated_upgrade_is_fresh(s):
    s.subscribe("starter")
    s.change(at := day(1, 12), plan="growth")
    s.invoice(at, prorated("starter", at, FEBRUARY, -900), prorated("growth", at, FEBRUARY))
    s.spend(day(1, 13), 5000)
    s.change(at := day(1, 14), anchor=at)
    s.invoice(at, line("growth", at))
    s.expect(day(1, 15), "growth", 5000, at)


@story
def a_downgrade_paid_from_credit_for_an_unpaid_year_buys_nothing(s):
    s.subscribe("growth", day(1, 10, year=2026), START)
    s.spend(day(1, 5), 5000)
    s.renew(START, NEXT_YEAR, pays=False)
    s.change(day(1, 10, 1), status="past_due")
    s.change(at := day(1, 12), plan="starter", status="past_due")
    s.invoice(at, prorated("growth", at, NEXT_YEAR, -9000), prorated("starter", at, NEXT_YEAR))
    s.expect(day(2, 13), "starter", 0, day(12, 10, year=2026))
    s.invoice(START, line("growth", START, NEXT_YEAR), reason="subscription_cycle", paid_at=day(2, 14))
    s.expect(day(2, 15), "starter", 1000, FEBRUARY)


@story
def a_year_left_for_the_free_price_and_bought_again_refills(s):
    s.subscribe("growth", until=NEXT_YEAR)
    s.spend(day(1, 11), 5000)
    s.change(at := day(1, 12), plan="free")
    s.invoice(at, prorated("growth", at, NEXT_YEAR, -2400))
    s.change(at := day(3, 20), plan="growth")
    s.invoice(at, prorated("growth", at, NEXT_YEAR, 2000))
    s.expect(day(3, 21), "growth", 5000)
    s.expect(day(5, 21), "growth", 5000, day(5, 10))


@story
def a_declined_upgrade_from_the_free_price_starts_no_free_period(s):
    s.subscribe("free")
    s.spend(day(1, 11), 100)
    s.change(day(1, 20), plan="growth", status="past_due")
    s.expect(day(1, 21), "free", 0)
    s.change(day(1, 22), "deleted")
    s.expect(day(1, 23), "free", 0)


@story
def seats_that_were_raised_from_none_are_withdrawn(s):
    s.subscribe("team", quantity=0)
    s.change(day(1, 12), quantity=50, status="past_due")
    s.expect(day(1, 13), "team", 0)


@story
def a_first_period_that_ended_in_good_standing_keeps_its_remainder(s):
    s.subscribe("growth", pays=False)
    s.spend(day(1, 11), 4000)
    s.renew(FEBRUARY, pays=False)
    s.change(day(2, 10, 1), status="past_due")
    s.expect(day(2, 11), "growth", 1000, START)


@story
def past_due_on_an_unmapped_price_withdraws_an_unpaid_upgrade(s):
    s.subscribe("starter")
    s.change(day(1, 12), plan="business")
    s.change(day(1, 13), plan="hobby", status="past_due")
    s.expect(day(1, 14), "starter", 1000)


@story
def a_change_of_plan_in_a_trial_takes_nothing_from_the_year_under_it(s):
    s.subscribe("growth", until=NEXT_YEAR)
    s.change(at := day(1, 20), status="trialing", period_start=at, period_end=APRIL)
    s.invoice(at, line("growth", at, APRIL, 0))
    s.change(at := day(1, 22), plan="business", status="trialing")
    made = s.invoice(at, prorated("growth", at, APRIL, 0), line("business", at, APRIL, 0))
    first = made["lines"]["data"][0]
    details = first if s.legacy else first["parent"]["subscription_item_details"]
    details["proration_details"] = {"credited_items": {"invoice": "in_trial"}}
    s.expect(day(2, 21), "growth", 5000, FEBRUARY)


@story
def resuming_time_that_was_credited_back_refills_nothing(s):
    s.subscribe("growth")
    s.spend(day(1, 11), 5000)
    s.change(at := day(1, 12), "paused")
    s.invoice(at, prorated("growth", at, FEBRUARY, -2300))
    s.change(at := day(1, 13), "resumed")
    s.expect(day(1, 14), "growth", 0)


@story
def a_larger_plan_that_was_credited_back_yields_to_a_bought_one(s):
    s.subscribe("growth")
    s.spend(day(1, 11), 5000)
    s.change(at := day(1, 12), plan="hobby")
    s.invoice(at, prorated("growth", at, FEBRUARY, -2300))
    s.subscribe("starter", day(1, 15), subscription=f"sub_2_{s.name}")
    s.expect(day(1, 16), "starter", 1000)


async def test_only_money_moves_the_allowance(meter, books):
    for n, tell in enumerate(STORIES):
        tell(told := Story(tell.__name__, legacy=bool(n % 2)))
        await play(told, Account(meter, books, told.name), backwards=told.legacy)
