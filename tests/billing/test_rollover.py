"""Rollover on Stripe's periods, whose events come in any order. Each subscription starts on 10 January."""

from itertools import permutations

import pytest

from tests.billing.account import START, Account, changed, day, paid, subscribed
from tests.billing.story import Story

pytestmark = pytest.mark.stepmeter(
    plans={
        "starter": {"credits": 10, "stripe_prices": ["price_starter"], "rollover": {}},
        "growth": {"credits": 50, "stripe_prices": ["price_growth"], "rollover": {}},
        "business": {"credits": 30, "stripe_prices": ["price_business"]},
    }
)
FEBRUARY, MARCH = day(2, 10), day(3, 10)


async def rolled(account):
    return [each.remaining for each in (await account.quota.status()).balances if each.source == "rollover"]


async def in_every_order(meter, books, story, price="price_starter"):
    """Plays a story for one organization after the other, and returns what each has rolled at its end.

    The story takes the first event and the customer. It gives moments, each with the events that come then.
    """
    results = []
    for place in range(max(len([*permutations(events)]) for _, events in story(subscribed(price), {}))):
        customer = {"customer": f"cus_{place}"}
        books.set_clock(START)
        await meter.organizations.create(place, stripe_customer_id=customer["customer"])
        account, created = Account(meter, books, place), subscribed(price, **customer)
        await account.receive(created, paid(START, price, **customer))
        await account.spend(3)
        for moment, events in story(created, customer):
            books.set_clock(moment)
            orders = [*permutations(events)]
            await account.receive(*orders[place % len(orders)])
        results.append(await rolled(account))
    assert await meter.audit() == []
    return results


async def test_credits_roll_when_the_renewal_is_paid_and_only_once(acme):
    await acme.receive(subscribed(), paid(START))
    await acme.spend(3)
    assert (await acme.standing(day(2, 11)), await rolled(acme)) == (("starter", 10, 3, START), [])
    await acme.receive(renewal := paid(FEBRUARY), renewal, paid(FEBRUARY))
    assert (await acme.quota.status()).remaining == 17


async def test_an_upgrade_at_the_renewal_holds_for_all_of_the_new_period(meter, books):
    def story(created, customer):
        upgraded = changed(created, FEBRUARY, price="price_growth", period_start=FEBRUARY)
        yield day(2, 10, 1), [upgraded, paid(FEBRUARY, "price_growth", **customer)]
        yield day(3, 10, 1), [paid(MARCH, "price_growth", **customer)]

    assert await in_every_order(meter, books, story) == [[7, 50]] * 2


async def test_a_downgrade_that_was_undone_lowers_what_rolls(meter, books):
    def story(created, customer):
        down = changed(created, day(1, 20), price="price_starter")
        yield day(1, 22), [down, changed(down, day(1, 21), price="price_growth")]
        yield day(2, 10, 1), [paid(FEBRUARY, "price_growth", **customer)]

    assert await in_every_order(meter, books, story, "price_growth") == [[7]] * 2


async def test_a_visit_to_a_plan_without_rollover_forfeits_nothing(meter, books):
    def story(created, customer):
        away = changed(created, FEBRUARY, price="price_business", period_start=FEBRUARY)
        yield day(2, 10, 1), [away, paid(FEBRUARY, "price_business", **customer)]
        yield day(2, 20), [changed(away, day(2, 20), price="price_starter")]

    assert await in_every_order(meter, books, story) == [[7]] * 2


async def test_a_subscription_that_was_unpaid_for_a_while_rolls_when_it_is_paid(meter, books):
    def story(created, customer):
        unpaid = changed(created, day(2, 20), status="unpaid", period_start=FEBRUARY)
        payment = paid(FEBRUARY, at=day(2, 21), **customer)
        yield day(2, 21), [unpaid, changed(unpaid, day(2, 21), status="active"), payment]

    assert await in_every_order(meter, books, story) == [[7]] * 6


@pytest.mark.parametrize(("months", "expected"), [([FEBRUARY, MARCH], [[7, 10]] * 2), ([MARCH], [[7]])])
async def test_a_month_that_a_later_invoice_skips_rolls_only_if_it_is_paid(meter, books, months, expected):
    def story(created, customer):
        yield day(3, 12), [paid(month, **customer) for month in months]

    assert await in_every_order(meter, books, story) == expected


async def test_nothing_rolls_from_a_restarted_cycle(meter, books):
    def story(created, customer):
        restarted = changed(created, day(1, 20), anchor=day(1, 20))
        yield day(1, 20, 1), [restarted, paid(day(1, 20), billing_reason="subscription_update", **customer)]

    assert await in_every_order(meter, books, story) == [[]] * 2


async def test_a_period_rolls_once_when_stripe_leads_back_to_it_and_on_again(acme):
    story = Story("acme")
    story.subscribe("starter")
    await acme.receive(*story.events)
    await acme.spend(3)
    renewal = story.renew(FEBRUARY)["id"]
    story.event(
        FEBRUARY, "invoice_payment.paid", id="ip", invoice=renewal, payment={"payment_intent": story.payment}
    )
    acme.books.set_clock(day(2, 11))
    await acme.receive(*story.events)

    story.refund(FEBRUARY, 2500, of=2500)
    await acme.receive(*story.events)
    back = await acme.quota.status()
    story.reverse(day(2, 11), "refund.failed", "failed", 2500)
    await acme.receive(*story.events)

    assert (back.period_start, back.remaining) == (START, 7)
    assert ((await acme.quota.status()).remaining, await acme.meter.audit()) == (17, [])


async def test_a_year_that_is_paid_in_advance_rolls_each_month(acme):
    story = Story("acme")
    story.subscribe("starter", until=day(1, 10, year=2028))
    await acme.receive(*story.events)
    await acme.spend(3)
    acme.books.set_clock(day(4, 10))
    assert await rolled(acme) == [7, 10, 10]
