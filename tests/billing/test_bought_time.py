"""Credits follow the money. Each story runs in order, and backwards in the older API's shapes."""

from datetime import timedelta

import pytest

from tests.billing.account import START, Account, day
from tests.billing.story import SETTINGS, Story, line, play, prorated, seconds

pytestmark = pytest.mark.stepmeter(**SETTINGS)

FEBRUARY, MARCH, APRIL, NEXT_YEAR = day(2, 10), day(3, 10), day(4, 10), day(1, 10, year=2028)
NET_15 = {"collection_method": "send_invoice", "days_until_due": 15}
STORIES = []
story = STORIES.append


@story
def a_scheduled_cancellation_moves_the_anchor_and_neither_refills_nor_takes(s):
    s.subscribe("growth")
    s.spend(day(1, 12), 4000)
    s.change(day(1, 15), anchor=day(1, 25), period_start=START, period_end=day(1, 25))
    s.expect(day(1, 16), "growth", 1000, START)
    s.change(day(1, 17), anchor=day(1, 17), period_start=day(1, 17))
    s.expect(day(1, 26), "growth", 1000, START)
    s.renew(day(2, 17))
    s.expect(day(2, 18), "growth", 5000, day(2, 17))


@story
def a_paid_year_goes_on_refilling_under_a_moved_anchor_and_a_trial(s):
    s.subscribe("growth", until=NEXT_YEAR)
    s.change(day(1, 20), anchor=day(1, 20), period_end=day(1, 20, year=2028))
    s.spend(day(2, 11), 300)
    s.change(day(2, 15), status="trialing", period_start=day(2, 15), period_end=day(3, 15))
    s.expect(day(2, 21), "growth", 4700, FEBRUARY)
    s.expect(day(3, 11), "growth", 5000, MARCH)


@story
def a_restart_gives_fresh_credits_only_once_it_is_paid(s):
    s.subscribe("growth")
    s.spend(day(1, 12), 4000)
    s.change(day(1, 20), anchor=day(1, 20))
    s.expect(day(1, 21), "growth", 1000, START)
    s.invoice(day(1, 20), line("growth", day(1, 20)), paid_at=day(1, 22))
    s.expect(day(1, 23), "growth", 5000, day(1, 20))


@story
def restarts_that_credit_time_back_carry_the_usage_over(s):
    s.subscribe("growth")
    s.spend(day(1, 11), 4000)
    year = day(1, 12, year=2028)
    s.change(day(1, 12), anchor=day(1, 12), period_end=year)
    s.invoice(day(1, 12), prorated("growth", day(1, 12), FEBRUARY, -2300), line("growth", day(1, 12), year))
    s.spend(day(1, 13), 500)
    s.change(day(1, 14), anchor=day(1, 14))
    s.invoice(day(1, 14), prorated("growth", day(1, 14), year, -2400), line("growth", day(1, 14)))
    s.expect(day(1, 15), "growth", 500, period_end=day(2, 14))
    s.renew(day(2, 14))
    s.spend(day(2, 15), 10)
    s.expect(day(4, 20), "growth", 4990, day(2, 14))


@story
def an_upgrade_that_restarts_the_cycle_waits_for_its_payment_and_keeps_the_usage(s):
    s.subscribe("starter")
    s.spend(day(1, 11), 800)
    s.change(at := day(1, 20), plan="growth", anchor=at, status="past_due")
    s.expect(day(1, 21), "starter", 200, START)
    s.invoice(at, prorated("starter", at, FEBRUARY, -900), line("growth", at), paid_at=day(1, 22))
    s.change(day(1, 22))
    s.expect(day(2, 15), "growth", 4200, period_end=day(2, 20))


@story
def a_trial_that_credits_the_time_back_replaces_it_and_gives_no_refill_when_cut_short(s):
    s.subscribe("growth")
    s.spend(day(1, 11), 4000)
    s.change(at := day(1, 12), status="trialing", period_start=at)
    s.invoice(at, prorated("growth", at, FEBRUARY, -2300), line("growth", at, amount=0))
    s.expect(day(1, 13), "trial", 50, at)
    s.change(at := day(1, 14), anchor=at, fields={"trial_end": seconds(at)})
    s.invoice(at, line("growth", at))
    s.expect(day(1, 15), "growth", 1000)


@story
def a_downgrade_does_not_bring_the_larger_plan_back_when_a_renewal_fails(s):
    s.subscribe("business")
    s.change(day(1, 12), plan="starter")
    s.invoice(
        day(1, 12),
        prorated("business", day(1, 12), FEBRUARY, -2300),
        prorated("starter", day(1, 12), FEBRUARY),
    )
    s.renew(FEBRUARY, pays=False, plan="business", status="past_due")
    s.expect(day(2, 11), "starter", 1000, START)


@story
def a_declined_upgrade_is_withdrawn_until_it_is_paid(s):
    s.subscribe("starter")
    s.spend(day(1, 11), 800)
    s.change(day(1, 12), plan="growth")
    s.expect(day(1, 12, 1), "growth", 4200)
    s.change(day(1, 12, 2), status="past_due")
    s.expect(day(1, 13), "starter", 200)
    difference = prorated("starter", day(1, 12), FEBRUARY, -900), prorated("growth", day(1, 12), FEBRUARY)
    s.invoice(day(1, 12), *difference, paid_at=day(1, 14))
    s.change(day(1, 14), status="active")
    s.expect(day(1, 15), "growth", 4200, START)


@story
def an_upgrade_that_is_billed_with_a_failed_renewal_is_withdrawn(s):
    s.subscribe("starter", quantity=2)
    s.change(day(1, 20), plan="business")
    s.spend(day(1, 21), 400)
    s.renew(FEBRUARY, pays=False)
    s.change(day(2, 10, 1), status="past_due")
    s.change(day(2, 11), plan="growth", status="past_due")
    s.expect(day(2, 12), "starter", 600, START)


@story
def paying_for_an_upgrade_does_not_pay_for_an_unpaid_renewal(s):
    s.subscribe("starter")
    s.spend(day(1, 11), 1000)
    s.renew(FEBRUARY, pays=False)
    s.change(day(2, 10, 1), status="past_due")
    s.change(day(3, 8), plan="growth", status="past_due")
    s.invoice(day(3, 8), prorated("growth", day(3, 8), MARCH, 300))
    s.expect(day(3, 9), "starter", 0, START)


@story
def paying_an_old_renewal_opens_only_that_window(s):
    s.subscribe("starter")
    s.renew(FEBRUARY, pays=False, status="past_due")
    s.renew(MARCH, pays=False, status="past_due")
    s.pay(FEBRUARY, at=day(3, 12))
    s.spend(day(3, 13), 600)
    s.expect(day(3, 14), "starter", 400, FEBRUARY)
    s.pay(MARCH, at=day(3, 15))
    s.expect(day(3, 16), "starter", 1000, MARCH)


@story
def add_ons_and_unmapped_prices_buy_nothing(s):
    s.subscribe("starter")
    s.spend(day(1, 11), 1000)
    s.renew(FEBRUARY, pays=False)
    s.invoice(FEBRUARY, line("support", FEBRUARY), reason="subscription_cycle")
    s.expect(day(2, 11), "starter", 0, START)
    s.renew(MARCH, plan="hobby")
    s.expect(day(3, 11), "starter", 0, START)


@story
def the_first_billing_period_is_open_on_trust_and_the_second_is_not(s):
    s.subscribe("growth", until=APRIL, pays=False)
    s.spend(day(3, 11), 700)
    s.renew(APRIL, until=day(7, 10), pays=False)
    s.expect(day(5, 11), "growth", 4300, MARCH)


@story
def a_first_payment_that_fails_ends_the_trust(s):
    s.subscribe("growth", pays=False)
    s.change(day(1, 14), status="past_due")
    s.expect(day(1, 15), "free", 100)
    s.pay(START, at=day(1, 16))
    s.change(day(1, 16), status="active")
    s.expect(day(1, 17), "growth", 5000, START)


@story
def a_sent_renewal_is_trusted_until_it_is_overdue(s):
    s.subscribe("starter", fields=NET_15)
    s.spend(day(1, 11), 900)
    s.renew(FEBRUARY, pays=False)
    s.spend(day(2, 11), 300)
    s.expect(day(2, 24), "starter", 700, FEBRUARY)
    s.expect(day(2, 26), "starter", 100, START)
    s.pay(FEBRUARY, at=day(2, 27))
    s.expect(day(2, 28), "starter", 700, FEBRUARY)


@story
def a_sent_renewal_that_is_voided_is_trusted_no_more(s):
    s.subscribe("starter", fields=NET_15)
    s.spend(day(1, 11), 900)
    s.renew(FEBRUARY)
    void = s.steps[-1]
    void |= {"type": "invoice.voided", "created": seconds(day(2, 12))}
    void["data"]["object"]["status"] = "void"
    s.expect(day(2, 13), "starter", 100, START)


@story
def switching_to_sent_invoices_does_not_open_a_renewal_that_failed(s):
    s.subscribe("starter")
    s.spend(day(1, 11), 900)
    s.renew(FEBRUARY, pays=False)
    s.change(day(2, 11), fields=NET_15)
    s.expect(day(2, 13), "starter", 100, START)


@story
def a_trial_whose_first_payment_fails_keeps_what_was_left_of_it(s):
    s.subscribe("growth", until=day(1, 24), status="trialing")
    s.spend(day(1, 11), 20)
    s.renew(day(1, 24), pays=False)
    s.expect(day(1, 24), "growth", 5000)
    s.change(day(1, 24, 1), status="past_due")
    s.expect(day(1, 25), "trial", 30, START)


@story
def an_extended_trial_is_one_window_and_a_later_trial_another(s):
    s.subscribe("growth", until=day(1, 24), status="trialing")
    s.spend(day(1, 11), 50)
    s.change(day(1, 20), status="trialing", period_end=day(2, 24))
    s.invoice(day(1, 20), line("growth", day(1, 20), day(2, 24), 0))
    s.expect(day(2, 20), "trial", 0, START)
    s.renew(day(2, 24))
    s.change(day(3, 24), status="trialing", period_start=day(3, 24))
    s.invoice(day(3, 24), line("growth", day(3, 24), amount=0))
    s.expect(day(3, 25), "trial", 50, day(3, 24))


@story
def a_bought_window_comes_before_a_larger_plan(s):
    s.subscribe("growth")
    s.spend(day(1, 11), 5000)
    s.renew(FEBRUARY, pays=False, status="past_due")
    growth = s.last
    s.subscribe("starter", day(2, 15), subscription=f"sub_2_{s.name}")
    s.expect(day(2, 16), "starter", 1000)
    s.last = growth
    s.pay(FEBRUARY, at=day(2, 17))
    s.change(day(2, 17), status="active")
    s.expect(day(2, 18), "growth", 5000, FEBRUARY)


@story
def a_smaller_subscription_takes_over_when_the_larger_ones_time_runs_out(s):
    s.subscribe("starter", day(1, 5), NEXT_YEAR, subscription=f"sub_2_{s.name}")
    s.subscribe("growth")
    s.renew(FEBRUARY)
    s.spend(day(2, 11), 100)
    s.expect(day(2, 12), "growth", 4900, FEBRUARY)
    s.expect(day(3, 11), "starter", 1000, day(3, 5))


@story
def the_free_plans_price_is_the_free_plan(s):
    s.subscribe("free")
    s.spend(day(1, 11), 60)
    s.expect(day(1, 12), "free", 40, quota_type="free")
    s.change(day(1, 20), plan="growth")
    s.spend(day(1, 21), 900)
    s.expect(day(1, 22), "growth", 4100)
    s.renew(FEBRUARY, plan="free")
    s.spend(day(2, 11), 30)
    s.expect(day(2, 12), "free", 70, FEBRUARY, quota_type="free")
    s.expect(day(3, 11), "free", 100, MARCH)


@story
def going_free_and_back_within_a_window_gives_no_second_allowance(s):
    s.subscribe("growth")
    s.spend(day(1, 11), 5000)
    s.change(day(1, 12), plan="free")
    s.invoice(day(1, 12), prorated("growth", day(1, 12), FEBRUARY, -2300))
    s.change(day(1, 13), plan="growth")
    s.invoice(day(1, 13), prorated("growth", day(1, 13), FEBRUARY, 2200))
    s.expect(day(1, 14), "growth", 0, START)


@story
def seats_multiply_the_credits_and_unpaid_ones_are_withdrawn(s):
    s.subscribe("team", quantity=3)
    s.spend(day(1, 11), 800)
    s.change(day(1, 12), quantity=5)
    s.invoice(
        day(1, 12),
        prorated("team", day(1, 12), FEBRUARY, -900, 3),
        prorated("team", day(1, 12), FEBRUARY, 1500, 5),
    )
    s.expect(day(1, 13), "team", 700, limit=1500)
    s.change(day(1, 14), quantity=50, status="past_due")
    s.expect(day(1, 15), "team", 700, limit=1500)
    s.change(day(1, 16), quantity=2, status="active")
    s.expect(day(1, 17), "team", 0, limit=600)
    s.change(day(1, 18), plan="starter")
    s.expect(day(1, 19), "starter", 200)


@story
def a_year_that_is_refunded_stops_refilling(s):
    invoice = s.subscribe("growth", until=NEXT_YEAR)
    s.event(
        START, "invoice_payment.paid", id="ip", invoice=invoice["id"], payment={"payment_intent": s.payment}
    )
    s.spend(day(2, 11), 4000)
    s.refund(day(2, 12), 2500, of=2500)
    s.expect(day(3, 11), "growth", 1000, FEBRUARY)
    s.reverse(day(3, 12), "refund.failed", "failed", 2500)
    s.expect(day(3, 13), "growth", 5000, MARCH)


@story
def a_year_that_is_shortened_with_credit_refills_only_until_then(s):
    s.subscribe("growth", until=NEXT_YEAR)
    s.change(day(1, 20), anchor=MARCH, period_start=START, period_end=MARCH)
    s.invoice(day(1, 20), prorated("growth", MARCH, NEXT_YEAR, -2000))
    s.spend(day(2, 11), 4000)
    s.expect(day(4, 11), "growth", 1000, FEBRUARY)


@story
def a_year_under_a_full_discount_is_bought(s):
    s.subscribe("growth", until=day(9, 1), anchor=day(9, 1), period_start=START, pays=False)
    s.invoice(START, prorated("growth", START, day(9, 1), 0), reason="subscription_create")
    s.renew(day(9, 1), day(9, 1, year=2028), pays=False)
    s.expect(day(9, 2), "growth", 5000, day(8, 1))
    s.invoice(day(9, 1), line("growth", day(9, 1), day(9, 1, year=2028), 0), reason="subscription_cycle")
    s.expect(day(11, 2), "growth", 5000, day(11, 1))


@story
def a_change_to_weekly_billing_refills_monthly(s):
    s.subscribe("starter")
    week = timedelta(days=7)
    s.renew(FEBRUARY, FEBRUARY + week, anchor=FEBRUARY)
    s.spend(day(2, 11), 1000)
    for n in (1, 2, 3):
        s.renew(FEBRUARY + n * week, FEBRUARY + (n + 1) * week)
    s.expect(day(3, 9), "starter", 0, FEBRUARY)
    s.renew(MARCH, MARCH + week)
    s.expect(day(3, 11), "starter", 1000, MARCH)


@story
def paused_collection_refills_nothing(s):
    s.subscribe("starter", fields=NET_15 | {"pause_collection": {"behavior": "void"}})
    s.spend(day(1, 11), 1000)
    s.renew(FEBRUARY, pays=False)
    s.expect(day(2, 11), "starter", 0, START)


@story
def an_unpaid_subscription_that_is_reactivated_without_paying_has_its_old_remainder(s):
    s.subscribe("starter")
    s.spend(day(1, 11), 1000)
    s.renew(FEBRUARY, pays=False, status="past_due")
    s.change(day(2, 20), status="unpaid")
    s.expect(day(2, 21), "free", 100, day(2, 20))
    s.change(day(2, 22))
    s.expect(day(2, 23), "starter", 0, START)


@story
def renewals_under_a_test_clock_refill(s):
    s.subscribe("starter", fields={"test_clock": "clock_1"})
    for n, start in enumerate((FEBRUARY, MARCH)):
        s.spend(day(1, 11, n), 1000)
        s.renew(start)
        for event in s.steps[-2:]:
            event["created"] = seconds(day(1, 11, n)) + 60
        s.expect(day(1, 11, n + 1), "starter", 1000, start)


@story
def a_session_that_saves_a_card_grants_nothing(s):
    s.buy(START, payment_status="no_payment_required")["mode"] = "setup"
    s.expect(day(1, 11), "free", 100)


@story
def a_lost_dispute_takes_the_pack_back_and_a_won_appeal_restores_it(s):
    s.buy(START)
    s.reverse(day(1, 11), "charge.dispute.created", "needs_response")
    s.reverse(day(1, 11), "charge.dispute.closed", "warning_closed", id="inquiry")
    s.expect(day(1, 12), "free", 1100)
    s.reverse(day(1, 13), "charge.dispute.closed", "lost")
    s.expect(day(1, 14), "free", 100)
    s.reverse(day(1, 15), "charge.dispute.closed", "won")
    s.expect(day(1, 16), "free", 1100)


@story
def refunds_and_disputes_add_up_and_a_failed_refund_drops_out(s):
    s.buy(START)
    s.refund(day(1, 11), 200)
    s.reverse(day(1, 12), "charge.dispute.closed", "lost", 300)
    s.expect(day(1, 13), "free", 600)
    s.reverse(day(1, 14), "refund.failed", "failed", 200)
    s.reverse(day(1, 14), "refund.updated", "failed", 200)
    s.expect(day(1, 15), "free", 800)
    s.refund(day(1, 16), 100)
    s.expect(day(1, 17), "free", 700)


@pytest.mark.parametrize("tell", STORIES, ids=lambda tell: tell.__name__)
async def test_the_allowance_follows_the_money(tell, meter, books):
    for name, backwards in (("forwards", False), ("backwards", True)):
        tell(told := Story(name, legacy=backwards))
        await play(told, Account(meter, books, name), backwards)
