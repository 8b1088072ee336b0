"""What is admitted and counted as overage. Starter has 1,000 credits, and 2,000 more at a cent each."""

import asyncio
import threading

import pytest

from stepmeter import InvalidRequest, QuotaExceeded, Stepmeter
from stepmeter.testing import Answer
from tests.billing.account import day
from tests.billing.selling.conftest import OVERAGE, PLANS
from tests.jobs import Ask, AskUntilRefused, Job
from tests.runner import until


async def overage(customer):
    status = await customer.quota.status()
    return status.overage_used, status.overage_remaining, status.is_exceeded


async def in_flight(runner, stand_in, count):
    """Starts steps that the provider holds back. Returns a function that lets them be answered."""
    gate, earlier = threading.Event(), len(stand_in.requests)
    stand_in.script(*[Answer("Hi", gate=gate)] * count)
    handles = [await runner.start(Ask, Job()) for _ in range(count)]
    await until(lambda: len(stand_in.requests) == earlier + count)

    async def answer():
        gate.set()
        await asyncio.gather(*(handle.result() for handle in handles))

    return answer


async def test_overage_follows_the_allowance_and_the_grants_up_to_its_limit(customer, runner):
    await customer.quota.grant(50)
    await customer.spend(1050)
    assert await overage(customer) == (0, 2000, False)
    await customer.spend(1998)

    assert tuple(await runner.run(AskUntilRefused, Job(steps=5))) == (2, "organization")

    status = await customer.quota.status()
    assert (status.used, status.remaining, status.percent_used) == (3050, 0, 100)
    assert await overage(customer) == (2000, 0, True)


async def test_a_soft_overshoot_past_the_limit_is_never_invoiced(customer, meter, runner, stand_in):
    await meter.billing.set_overage_limit("acme", 100)
    await customer.spend(1099)
    await (await in_flight(runner, stand_in, 3))()
    await meter.billing.set_overage_limit("acme", None)
    await customer.spend(1)
    assert (await customer.quota.status()).used == 1103

    await customer.renew(2)
    await customer.collect()
    assert (customer.charged(), await meter.audit()) == ([101], [])


@pytest.mark.stepmeter(enforcement="strict")
async def test_strict_overage_admits_as_many_as_have_room(customer, meter, runner, stand_in):
    await meter.billing.set_overage_limit("acme", 2)
    await customer.spend(999)
    answer = await in_flight(runner, stand_in, 3)

    await runner.fails(QuotaExceeded, Ask, Job())
    await answer()
    assert await overage(customer) == (2, 0, True)


async def test_an_organization_can_lower_its_limit_or_switch_overage_off(customer, meter):
    await customer.spend(1010)
    lowered = await meter.billing.set_overage_limit("acme", 30)
    assert (lowered.plan_limit, lowered.own_limit, lowered.used, lowered.remaining) == (2000, 30, 10, 20)
    await meter.billing.set_overage_limit("acme", 0)
    await customer.spend(5)
    assert await overage(customer) == (10, 0, True)
    assert (await customer.quota.history())[0].cause == "The overage limit was set to 0"
    for bad in (2001, -1, True, "5"):
        with pytest.raises(InvalidRequest, match="from 0 to 2,000"):
            await meter.billing.set_overage_limit("acme", bad)


async def test_only_a_paying_organization_on_a_plan_with_overage_has_any(customer, meter, books):
    await meter.organizations.create("no-customer", plan="starter")
    await meter.organizations.create("no-overage", plan="business", stripe_customer_id="cus_1")
    await meter.organizations.create("unlimited", plan="starter", stripe_customer_id="cus_2")
    await meter.quota("unlimited").upgrade_to_paid(-1, plan="starter")
    await meter.organizations.create("by-hand", plan="starter", stripe_customer_id="cus_3")
    for customer.organization in ("no-customer", "no-overage", "unlimited", "by-hand"):
        await customer.spend(30_000)

    assert books.sql("SELECT organization_id, credits FROM stepmeter.overages") == [
        {"organization_id": "by-hand", "credits": 2000}
    ]


async def test_overage_bridges_the_hour_before_a_renewal_but_not_an_unpaid_one(customer):
    await customer.spend(1100)
    await customer.change(day(2, 10, 1), period_start=day(2, 10), period_end=day(3, 10))
    await customer.spend(20)
    await customer.collect()
    assert (await overage(customer), customer.charged()) == ((120, 1880, False), [])

    await customer.change(day(2, 10, 3), status="past_due")
    await customer.collect()
    assert (await overage(customer), customer.charged()) == ((120, 0, True), [120])


async def test_each_credit_is_billed_at_the_price_it_ran_under(customer, meter, configure, stripe):
    await customer.spend(1100)
    dearer = PLANS | {"starter": PLANS["starter"] | {"overage": OVERAGE | {"price": "0.025"}}}
    async with Stepmeter(configure(plans=dearer)) as customer.meter:
        await customer.spend(11)
    customer.meter = meter
    await customer.change(day(1, 20), price="price_growth")
    assert (await customer.quota.status()).remaining == 4000  # What is invoiced is not also deducted.
    await customer.spend(4200)

    await customer.renew(2)
    await customer.collect()
    assert (customer.charged(), await meter.audit()) == ([100 + 27 + 100], [])
    assert [item["description"] for item in stripe.objects("invoiceitem")] == [
        "Overage: 200 credits at 0.005 USD, 100 credits at 0.01 USD, 11 credits at 0.025 USD"
    ]


async def test_a_step_keeps_the_terms_that_admitted_it(customer, meter, runner, stand_in):
    await customer.spend(1049)
    answer = await in_flight(runner, stand_in, 1)
    await customer.change(day(1, 20), "deleted")
    await answer()
    await customer.collect()

    assert ((await customer.quota.status()).plan, customer.charged()) == ("free", [50])


async def test_a_step_within_the_allowance_is_not_billed_for_a_later_downgrade(customer, runner, stand_in):
    await customer.change(day(1, 16), price="price_growth")
    await customer.spend(3000)
    answer = await in_flight(runner, stand_in, 1)
    await customer.change(day(1, 17), price="price_starter")
    await answer()
    assert await overage(customer) == (0, 2000, False)

    await customer.spend(7)
    assert await overage(customer) == (7, 1993, False)


async def test_a_late_step_goes_on_the_next_invoice(customer, meter, runner, stand_in):
    await customer.spend(1060)
    answer = await in_flight(runner, stand_in, 1)
    await customer.renew(2)
    await customer.collect()
    await answer()
    await customer.spend(1070)
    await customer.collect()
    assert customer.charged() == [60]

    await customer.renew(3)
    await customer.collect()
    assert (customer.charged(), await meter.audit()) == ([60, 71], [])


async def test_a_worker_that_knows_no_overage_bills_none_and_loses_none(customer, configure):
    await customer.spend(1080)
    without = {name: {"stripe_prices": plan["stripe_prices"]} for name, plan in PLANS.items()}
    async with Stepmeter(configure(plans=without)) as customer.meter:
        await customer.spend(500)
        assert (await customer.meter.quota("acme").status()).is_exceeded
        await customer.renew(2)
        await customer.collect()
    assert customer.charged() == [80]
