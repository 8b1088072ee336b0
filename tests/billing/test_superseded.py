"""A state that a rule still asks for is read, however many states have followed it."""

import pytest

from tests.billing.account import START, changed, day, paid, subscribed
from tests.billing.story import Story, seconds
from tests.billing.test_long_history import PLANS, hour

pytestmark = pytest.mark.stepmeter(plans=PLANS)


def seats_beside(price, seats):
    """A paid subscription to `team`, whose seats change each hour. It also has one item of another price."""
    states = [subscribed("price_team", quantity=seats[0])]
    for n, quantity in enumerate(seats[1:], 1):
        states.append(changed(states[-1], hour(n), quantity=quantity))
    for state in states:
        state["data"].pop("previous_attributes", None)
        items = state["data"]["object"]["items"]["data"]
        items.append(items[0] | {"id": "si_2", "price": {"id": price}, "quantity": 1})
    return [paid(START, "price_team", billing_reason="subscription_create"), *states]


async def import_a_limit(acme, at, plan):
    acme.books.set_clock(at)
    await acme.meter.organizations.import_csv(f"id,plan,credit_limit\nacme,{plan},8000\n".encode())
    acme.books.set_clock(day(1, 15))


async def test_an_imported_limit_stays_ended_after_seats_have_made_another_item_the_plan(acme):
    """Growth has 5,000 credits, so the 20 seats of 300 credits were the larger plan for an hour."""
    invoice, first, *later = seats_beside("price_growth", [10, 11, 20, *[12, 13] * 8])
    await acme.receive(invoice, first)
    await import_a_limit(acme, hour(0.5), "growth")
    assert (await acme.standing())[:2] == ("growth", 8000)

    await acme.receive(*later)

    assert (await acme.standing())[:2] == ("growth", 5000)


async def test_the_fewest_paid_seats_bound_the_rollover_beside_the_free_plans_price(acme):
    """Without seats the free plan's item is the plan, so that hour sets no limit of a paid plan."""
    events = seats_beside("price_free", [10, 0, 2, *[12, 13] * 8])
    await acme.receive(*events)

    acme.books.set_clock(day(2, 10, 2))
    await acme.receive(changed(events[-1], day(2, 10), quantity=13, period_start=day(2, 10)))
    await acme.receive(paid(day(2, 10), "price_team"))

    assert (await acme.quota.status()).remaining == (13 + 2) * 300


async def test_an_imported_limit_is_for_the_plan_that_came_between_two_trials(acme):
    story = Story("acme")
    trial = {"billing_cycle_anchor": seconds(START), "trial_start": seconds(day(1, 1))}
    story.subscribe("starter", fields=trial | {"trial_end": seconds(day(2, 10))})
    for n, plan in enumerate(["growth", "starter", *["growth"] * 10]):
        story.change(hour(2 * n + 1), plan="growth", status="trialing")
        story.change(hour(2 * n + 2), plan=plan, status="active")
    await acme.receive(*story.events[:9])
    await import_a_limit(acme, hour(7.5), "custom")

    await acme.receive(*story.events[9:])

    assert (await acme.standing())[:2] == ("growth", 8000)
