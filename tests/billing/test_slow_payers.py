"""Bank debits and sent invoices. Each subscription starts on 10 January, unless its story says otherwise."""

from datetime import timedelta
from itertools import permutations

import pytest

from stepmeter import Settings
from stepmeter.billing.entitlement import entitlement
from stepmeter.billing.payloads import read_event
from stepmeter.testing.stripe import thin_event
from tests.billing.account import START, Account, day
from tests.billing.story import SETTINGS, Story, play, seconds

FEBRUARY, MARCH, NEXT_YEAR = day(2, 10), day(3, 10), day(1, 10, year=2028)
NET_30 = {"collection_method": "send_invoice", "days_until_due": 30}
STORIES = []
story = STORIES.append


def unpaid(s, change, start, at=None, reason="subscription_cycle", **fields):
    """News of the invoice for the cycle from `start`. Stripe finalizes it an hour into the cycle."""
    invoice = {"id": f"in_{s.name}_{seconds(start)}", "customer": s.customer, "billing_reason": reason}
    invoice |= {"subscription": s.last["data"]["object"]["id"], "period_end": seconds(start)}
    invoice |= {"status": "void" if change == "voided" else "open", "attempted": True, "lines": {"data": []}}
    s.event(at or start + timedelta(hours=1), f"invoice.{change}", **invoice | fields)


def debited(s):
    """January's 1,000 credits are down to 100, and February's debit is under way."""
    s.subscribe("starter")
    s.spend(day(1, 11), 900)
    s.renew(FEBRUARY, pays=False)
    unpaid(s, "finalized", FEBRUARY)


@story
def a_debit_that_is_under_way_opens_the_month_and_its_payment_does_not_refill_again(s):
    debited(s)
    s.spend(day(2, 12), 300)
    s.expect(day(2, 13), "starter", 700, FEBRUARY)
    s.pay(FEBRUARY, at=day(2, 17))
    s.expect(day(3, 9), "starter", 700, FEBRUARY)


@story
def a_debit_that_fails_closes_the_month_even_if_the_subscription_stays_active(s):
    debited(s)
    s.spend(day(2, 12), 300)
    unpaid(s, "payment_failed", FEBRUARY, day(2, 16))
    s.expect(day(2, 17), "starter", 100, START)
    s.pay(FEBRUARY, at=day(2, 20))
    s.expect(day(2, 21), "starter", 700, FEBRUARY)


@story
def a_subscription_that_was_past_due_is_not_trusted_again_for_the_same_invoice(s):
    debited(s)
    s.change(day(2, 14), status="past_due")
    s.expect(day(2, 15), "starter", 100, START)
    s.change(day(2, 16), status="active")
    s.expect(day(2, 17), "starter", 100, START)


@story
def a_debit_without_news_is_trusted_for_three_weeks(s):
    debited(s)
    s.expect(day(3, 2), "starter", 1000, FEBRUARY)
    s.expect(day(3, 4), "starter", 100, START)


@story
def an_invoice_that_nobody_collects_is_not_trusted(s):
    s.subscribe("starter")
    s.spend(day(1, 11), 900)
    s.renew(FEBRUARY, pays=False)
    unpaid(s, "finalized", FEBRUARY, auto_advance=False)
    s.expect(day(2, 11), "starter", 100, START)


@story
def a_year_whose_first_debit_is_voided_does_not_go_on_refilling(s):
    s.subscribe("growth", until=NEXT_YEAR, pays=False)
    s.spend(day(1, 11), 4000)
    unpaid(s, "voided", START + timedelta(seconds=1), day(1, 16), "subscription_create")
    s.expect(day(3, 11), "growth", 1000, START)


@story
def an_overdue_first_invoice_keeps_its_month_and_opens_no_other_until_it_is_paid(s):
    s.subscribe("growth", pays=False, fields=NET_30)
    s.spend(day(1, 11), 1000)
    s.change(day(2, 9, 1), status="past_due")
    s.expect(day(2, 9, 2), "growth", 4000, START)
    s.renew(FEBRUARY, pays=False, status="past_due")
    s.expect(day(2, 11), "growth", 4000, START)
    s.pay(START, at=day(2, 12))
    s.change(day(2, 12), status="active")
    s.expect(day(2, 13), "growth", 5000, FEBRUARY)


@story
def a_first_invoice_that_falls_due_after_a_short_month_keeps_the_second(s):
    s.subscribe("growth", FEBRUARY, pays=False, fields=NET_30)
    s.renew(MARCH, pays=False)
    s.spend(day(3, 11), 1000)
    s.change(day(3, 12, 1), status="past_due")
    s.expect(day(3, 13), "growth", 4000, MARCH)
    s.renew(day(4, 10), pays=False, status="past_due")
    s.expect(day(4, 11), "growth", 4000, MARCH)
    s.change(day(4, 12), status="unpaid")
    s.expect(day(4, 13), "free", 100)


@story
def an_overdue_year_keeps_the_month_that_was_open_but_not_an_unpaid_upgrade(s):
    s.subscribe("starter", FEBRUARY, day(2, 10, year=2028), pays=False, fields=NET_30)
    s.spend(day(3, 11), 400)
    s.change(day(3, 11, 1), plan="growth")
    s.change(day(3, 12, 1), status="past_due")
    s.expect(day(6, 11), "starter", 600, MARCH)


@story
def an_overdue_year_that_stripe_leaves_active_opens_no_further_month(s):
    s.subscribe("growth", until=NEXT_YEAR, pays=False, fields=NET_30)
    unpaid(s, "finalized", START, reason="subscription_create", due_date=seconds(day(2, 9)))
    s.spend(day(1, 11), 1000)
    s.expect(day(3, 11), "growth", 4000, START)


@pytest.mark.parametrize("tell", STORIES, ids=lambda tell: tell.__name__)
async def test_a_slow_payer_is_trusted_until_the_payment_fails(tell, meter, books):
    for name, backwards in (("forwards", False), ("backwards", True)):
        tell(told := Story(name, legacy=backwards))
        await play(told, Account(meter, books, name), backwards)


@pytest.mark.parametrize("tell", STORIES, ids=lambda tell: tell.__name__)
def test_every_order_of_a_storys_events_gives_one_entitlement(tell):
    tell(told := Story("acme"))
    settings, events = Settings.load(env={}, **SETTINGS), [*filter(None, map(read_event, told.events))]
    assert len({entitlement(settings, order, None) for order in permutations(events)}) == 1


async def test_thin_events_and_reconciliation_follow_a_debit_too(acme, meter, stripe_api):
    debited(told := Story("acme"))
    stripe_api.now = seconds(day(2, 12))
    stripe_api.happen(*told.events)
    await acme.receive(*told.events[:2])
    acme.books.set_clock(day(2, 12))
    await meter.billing.reconcile()
    assert (await acme.standing())[3] == FEBRUARY

    unpaid(told, "payment_failed", FEBRUARY, day(2, 12))
    await acme.receive(thin_event(told.events[-1]))
    assert (await acme.standing())[3] == START


async def test_a_renewal_is_awaited_until_it_is_paid_or_fails_or_stripe_cannot_still_try(meter, books):
    endings = {
        "paid": lambda s: s.pay(FEBRUARY),
        "debited": lambda s: unpaid(s, "finalized", FEBRUARY),
        "failed": lambda s: unpaid(s, "payment_failed", FEBRUARY),
        "past_due": lambda s: s.change(day(2, 10, 1), status="past_due"),
        "silent": lambda s: None,
    }

    def awaiting(moment):
        statement = "SELECT id FROM stepmeter.organizations o WHERE stepmeter.awaits_renewal(o, %s)"
        return {row["id"] for row in books.sql(statement, moment)}

    books.set_clock(START)
    stories = [Story(name) for name in endings]
    for s in stories:
        await meter.organizations.create(s.name, stripe_customer_id=s.customer)
        s.subscribe("starter")
        await Account(meter, books).receive(*s.events)
    assert (awaiting(day(2, 9, 23)), awaiting(FEBRUARY)) == (set(), set(endings))

    books.set_clock(day(2, 10, 1))
    for s in stories:
        s.renew(FEBRUARY, pays=False)
        endings[s.name](s)
        await Account(meter, books).receive(*s.events[2:])
    assert (awaiting(day(2, 13)), awaiting(day(2, 13, 2))) == ({"silent"}, set())


@pytest.mark.stepmeter(
    plans={"starter": {"credits": 10, "stripe_prices": ["price_starter"], "rollover": {"cap": 12}}}
)
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
async def test_a_failed_renewal_rolls_the_same_whichever_news_comes_first(acme, meter, order):
    s = Story("acme")
    s.subscribe("starter")
    s.renew(FEBRUARY)
    await acme.receive(*s.events[:2])
    acme.books.set_clock(day(2, 11))
    await acme.receive(*s.events[2:])
    s.renew(MARCH, pays=False)
    unpaid(s, "finalized", MARCH)
    unpaid(s, "payment_failed", MARCH)
    acme.books.set_clock(day(3, 10, 1))
    await acme.receive(*(s.events[4 + place] for place in order))
    # February's 10 join January's 10, of which the cap of 12 keeps 2. March's own are not open.
    assert (await acme.quota.status()).remaining == 12

    s.pay(MARCH, at=day(3, 12))
    acme.books.set_clock(day(3, 12))
    await acme.receive(s.events[-1])
    assert ((await acme.quota.status()).remaining, await meter.audit()) == (22, [])
