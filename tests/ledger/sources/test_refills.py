"""Refills, and grants that go first or pay only for some models. A call costs 1."""

import asyncio

import pytest

from stepmeter import InvalidRequest, Stepmeter
from tests.books import spend
from tests.ledger.runs import Run
from tests.ledger.sources.customer import noon, pro

settings = pytest.mark.stepmeter
DAILY = {"credits": 5, "every": "day"}
SMALL = {"credits": 2, "every": "day", "models": ["*:small"]}


@settings(**pro(refills=[DAILY | {"monthly_cap": 12}]))
async def test_a_daily_refill_stops_at_its_monthly_cap(acme):
    await acme.call(5)
    assert await acme.remaining() == 10
    assert await acme.at(1, 11).remaining() == 15
    await acme.call(5)
    assert await acme.at(1, 14).call(13) == 12
    assert await acme.at(2, 10).remaining() == 15


@settings(
    **pro(1, rollover={}, refills=[{"credits": 1, "every": every} for every in ("month", "week", "day")])
)
async def test_sources_are_spent_in_their_order(acme):
    acme.at(2, 10)
    later = await acme.quota.grant(1)
    lasting, expiring = (
        await acme.quota.grant(1, first=True),
        await acme.quota.grant(1, first=True, expires_at=noon(3, 1)),
    )
    order = [
        ("grant", expiring.id),
        ("grant", lasting.id),
        ("refill", "day"),
        ("refill", "week"),
        ("refill", "month"),
    ]
    order += [("rollover", None), ("allowance", None), ("grant", later.id)]
    for spent in range(len(order) + 1):
        balances = (await acme.quota.status()).balances
        assert [(each.source, each.grant_id or each.refill) for each in balances if each.remaining] == order[
            spent:
        ]
        await acme.call()


@settings(**pro(0, refills=[{"credits": 3, "every": "week"}, {"credits": 2, "every": "month"}]))
async def test_a_week_starts_on_monday_and_its_count_outlasts_a_reset_and_a_change_of_plan(acme):
    assert await acme.call(9) == 5
    assert await acme.at(1, 11).call(9) == 3
    await acme.quota.downgrade_to_free()
    await acme.quota.upgrade_to_paid(plan="pro")
    assert await acme.call(9) == 2
    await acme.quota.reset()
    assert await acme.at(1, 17).call(9) == 2


@settings(**pro(refills=[DAILY]))
async def test_a_late_step_takes_from_the_day_on_which_it_ran(acme, meter):
    entry = await Run(meter).admit(credits=4)
    acme.at(1, 11)
    await Run(meter).track(entry)
    await spend(meter, 3, timestamp=noon(1, 10, 30))
    assert await acme.balances() == [("refill", 5), ("allowance", 8)]


@settings(plans={"trial": {"credits": 0, "refills": [DAILY]}, "pro": {"credits": 1}})
async def test_refills_stop_when_a_period_ends_unrenewed(acme):
    await acme.quota.set_trial()
    assert await acme.at(2, 9).remaining() == 5
    assert await acme.at(2, 11).remaining() == 0


@settings(**pro(1, refills=[SMALL]))
async def test_a_source_with_models_pays_only_for_those_and_is_not_remaining(acme):
    grant = await acme.quota.grant(3, models=["*:large*"])
    status = await acme.quota.status()
    assert (grant.models, status.remaining, status.extra_remaining) == (("*:large*",), 1, 0)
    assert [each.models for each in status.balances] == [("*:small",), None, ("*:large*",)]
    assert [await acme.call(9, model=model) for model in ("other", "small", "large-2")] == [1, 2, 3]


@settings(**pro(refills=[DAILY]))
async def test_an_unlimited_period_spends_no_other_source(acme):
    await acme.quota.upgrade_to_paid(-1, plan="pro")
    await acme.quota.grant(3, first=True)
    await acme.call(2)
    assert (acme.paid_by(), (await acme.quota.status()).extra_remaining) == ({"allowance": 2}, 3)


@settings(**pro(refills=[SMALL]))
async def test_a_refund_returns_to_todays_refill_and_is_a_grant_for_the_same_models_tomorrow(acme):
    await acme.call(1, "first", model="small")
    await acme.call(1, "second", model="small")
    await acme.refund("first")
    assert await acme.balances() == [("refill", 1), ("allowance", 10)]
    await acme.at(1, 11).refund("second")
    assert [(grant.credits, grant.models) for grant in await acme.quota.grants()] == [(1, ("*:small",))]
    assert await acme.balances() == [("refill", 2), ("allowance", 10), ("grant", 1)]


@pytest.mark.parametrize("models", ["openai:small", [], ["small"], ["opnai:small"], [3], ["*:a,b"]])
@settings(**pro())
async def test_a_grant_that_could_never_be_spent_is_refused(acme, models):
    with pytest.raises(InvalidRequest, match=r"model|provider"):
        await acme.quota.grant(1, models=models)


@settings(**pro(1, refills=[SMALL], enforcement="strict"))
async def test_strict_holds_share_out_sources_with_models_exactly_across_processes(acme, meter):
    async with Stepmeter(meter.settings) as other:
        runs = [Run(each) for each in (meter, other)] * 4
        large = await asyncio.gather(*(run.admit(model="large", attempt_id="1") for run in runs))
        small = await asyncio.gather(*(run.admit(model="small", attempt_id="1") for run in runs))
    assert [len([*filter(None, each)]) for each in (large, small)] == [1, 2]


@settings(**pro(0, refills=[SMALL], enforcement="strict"))
async def test_a_strict_step_is_refused_if_it_could_take_what_a_held_step_needs(acme, meter):
    await acme.quota.grant(1, first=True)
    large = await Run(meter).admit(model="large", attempt_id="1")
    assert await Run(meter).admit(model="small", attempt_id="1") is None
    await Run(meter).track(large)
    assert await Run(meter).admit(model="small", attempt_id="1")
