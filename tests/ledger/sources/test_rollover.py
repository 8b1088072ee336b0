"""Rollover without Stripe. A call costs 1, and the plan renews at noon on the 10th."""

import pytest

from stepmeter import Stepmeter
from stepmeter.db import plan_edits
from stepmeter.settings.plan_rules import Rollover
from tests.books import spend
from tests.ledger.runs import Run
from tests.ledger.sources.customer import noon, pro

settings = pytest.mark.stepmeter
for_ever = settings(**pro(rollover={}))
for_a_month = settings(**pro(rollover={"months": 1}))


@settings(**pro(rollover={"months": 2, "cap": 15}))
async def test_credits_roll_for_two_months_up_to_the_cap(acme):
    await acme.call(3)
    assert await acme.at(2, 10).remaining() == 17
    assert await acme.at(3, 10).balances() == [("rollover", 5), ("rollover", 10), ("allowance", 10)]
    assert await acme.call(26) == 25
    assert await acme.at(4, 10).remaining() == 10
    assert await acme.at(5, 10).remaining() == 20
    assert (await acme.quota.downgrade_to_free()).remaining == 100
    assert acme.paid_by() == {"allowance": 13, "rollover": 15}


@settings(**pro(rollover={"months": 2}))
async def test_months_without_a_call_roll_and_expire_and_only_the_allowance_is_a_percentage(acme):
    await acme.at(9, 10).call(12)
    status = await acme.quota.status()
    assert (status.remaining, status.used, status.percent_used) == (18, 12, 0)
    assert [each.expires_at.month for each in status.balances] == [11, 10]


@for_ever
async def test_the_lowest_limit_of_the_period_rolls(acme):
    await acme.quota.upgrade_to_paid(6, plan="pro")
    await acme.quota.upgrade_to_paid(1000, plan="pro")
    await acme.call(2)
    assert await acme.at(2, 10).balances() == [("rollover", 4), ("allowance", 1000)]


@for_ever
async def test_idle_months_roll_at_the_limit_that_they_had(acme):
    acme.at(3, 20)
    assert (await acme.quota.upgrade_to_paid(1000, plan="pro")).remaining == 1020


@for_ever
async def test_nothing_rolls_from_an_unlimited_period_or_a_reset_but_rolled_credits_outlast_both(acme):
    acme.at(2, 20)
    assert (await acme.quota.reset()).remaining == 20
    await acme.quota.upgrade_to_paid(-1, plan="pro")
    await acme.call(10)
    acme.at(4, 25)
    assert (await acme.quota.upgrade_to_paid(plan="pro")).remaining == 20


@settings(plans={"free": {"credits": 5, "rollover": {}}, "pro": {"credits": 10, "rollover": {}}})
async def test_nothing_rolls_from_a_move_to_paid_and_a_first_call_stores_the_terms(meter, books):
    books.set_clock(noon(1, 10))
    await Run(meter).complete()
    books.set_clock(noon(2, 20))
    assert (await meter.quota("acme").upgrade_to_paid(plan="pro")).remaining == 10 + 4


@for_ever
@pytest.mark.parametrize("away", ["basic", "free", "trial"])
@pytest.mark.parametrize(("back_on", "rolled"), [((2, 25), 10), ((3, 25), 0)])
async def test_a_plan_without_rollover_hides_rolled_credits_and_forfeits_them_at_its_end(
    acme, away, back_on, rolled
):
    acme.at(2, 15)
    moves = {"free": acme.quota.downgrade_to_free, "trial": acme.quota.set_trial}
    status = await (moves[away]() if away in moves else acme.quota.upgrade_to_paid(plan=away))
    assert [each.source for each in status.balances] == ["allowance"]
    acme.at(*back_on)
    assert (await acme.quota.upgrade_to_paid(plan="pro")).remaining == 10 + rolled


@settings(**pro())
async def test_rollover_that_is_added_to_a_plan_begins_with_the_period_in_which_a_worker_starts(acme, meter):
    acme.at(4, 20)
    plans = meter.settings.plans | {
        "pro": meter.settings.plans["pro"].model_copy(update={"rollover": Rollover()})
    }
    async with Stepmeter(meter.settings.model_copy(update={"plans": plans})) as edited:
        await plan_edits.follow(edited._store.database, edited._store.rules)
        assert (await edited.quota("acme").status()).remaining == 10
        acme.at(5, 10)
        assert (await edited.quota("acme").status()).remaining == 20


@settings(**pro(rollover={"cap": 4}))
@pytest.mark.parametrize(
    ("late", "balances"),
    [
        (3, [("rollover", 4), ("allowance", 10)]),
        (5, [("rollover", 2), ("allowance", 10)]),
        (9, [("allowance", 8)]),
    ],
)
@pytest.mark.parametrize("is_guarded", [True, False])
async def test_a_late_charge_takes_what_did_not_roll_then_what_did_then_the_present(
    acme, meter, late, balances, is_guarded
):
    await acme.call(3)
    run = Run(meter)
    entry = await run.admit() | {"credits": late}
    acme.at(2, 10)
    await (run.track(entry) if is_guarded else spend(meter, late, timestamp=noon(2, 9)))
    assert await acme.balances() == balances


@for_a_month
async def test_a_late_step_spends_the_rolled_credits_that_it_was_admitted_on(acme, meter):
    acme.at(3, 9)
    entry = await Run(meter).admit(credits=12)
    acme.at(3, 10)
    await Run(meter).track(entry)
    assert await acme.balances() == [("rollover", 8), ("allowance", 10)]


@for_a_month
async def test_a_refund_returns_to_rolled_credits_while_they_last_and_is_a_grant_after(acme):
    await acme.at(2, 10).call(3, "first")
    await acme.call(4, "second")
    await acme.refund("first")
    assert await acme.balances() == [("rollover", 6), ("allowance", 10)]
    await acme.at(3, 10).refund("second")
    assert await acme.balances() == [("rollover", 10), ("allowance", 10), ("grant", 4)]


@for_ever
async def test_a_refund_in_an_ended_period_makes_no_more_roll(acme):
    await acme.call(3)
    await acme.at(2, 10).refund()
    assert await acme.balances() == [("rollover", 7), ("allowance", 10), ("grant", 3)]


@for_ever
async def test_a_refund_returns_what_the_present_period_paid_for_a_late_charge(acme, meter):
    late = await Run(meter).admit(credits=4)
    await acme.call(10, "earlier")
    acme.at(2, 10)
    await Run(meter).track(late)
    assert await acme.remaining() == 6
    await acme.refund()
    assert await acme.balances() == [("allowance", 10)]


@settings(**pro(rollover={}, refills=[{"credits": 1, "every": "day"}]))
@pytest.mark.parametrize(
    "corruption",
    [
        *(
            f"periods SET {each} = {each} + 1"
            for each in ("from_refills", "from_rollover", "borrowed", "lent", "rolled")
        ),
        "rollovers SET credits = credits + 1",
        "rollovers SET spent = spent - 1",
        "refill_spending SET credits = credits + 1",
        "organizations SET has_first_grants = false",
    ],
)
async def test_the_audit_finds_each_wrong_counter(meter, books, corruption):
    books.set_clock(noon(1, 10))
    await meter.organizations.create("acme", plan="pro")
    books.set_clock(noon(2, 11))
    await spend(meter, 13, timestamp=noon(2, 9))
    await meter.quota("acme").grant(1, first=True)
    assert await meter.audit() == []
    books.sql(f"UPDATE stepmeter.{corruption}")
    assert {each.organization_id for each in await meter.audit()} == {"acme"}
