"""Refunds beside overage and packs. Starter has 1,000 credits, and 2,000 more at a cent each."""

import asyncio

import pytest

from stepmeter.accounts import payments
from stepmeter.records import Refund
from stepmeter.testing.stripe import checkout_event, refund_event
from tests.billing.selling.conftest import PLANS
from tests.ledger.runs import Run
from tests.runner import until


@pytest.fixture
async def spent(customer, meter):
    """The workflow "early" has used the allowance, and "late" 300 credits of overage."""
    await Run(meter, "early").complete(credits=1000)
    await Run(meter, "late").complete(credits=300)
    yield customer
    assert await meter.audit() == []


def refund(meter, workflow_id):
    return meter.usage.refund("acme", workflow_id=workflow_id)


async def test_the_allowances_part_cancels_overage_and_the_rest_returns_to_the_allowance(spent, meter):
    assert await refund(meter, "early") == Refund(1000, overage_cancelled=300, granted=0, not_refunded=0)
    status = await spent.quota.status()
    assert (status.used, status.remaining, status.overage_used) == (300, 700, 0)

    assert await refund(meter, "late") == Refund(300, overage_cancelled=0, granted=0, not_refunded=0)
    assert (await spent.quota.status()).remaining == 1000
    await spent.renew(2)
    await spent.collect()
    assert spent.charged() == []


async def test_a_grants_part_cancels_no_overage(customer, meter):
    await customer.quota.grant(50)
    await customer.spend(1000)
    await Run(meter, "granted").complete(credits=50)
    await customer.spend(300)

    await refund(meter, "granted")

    status = await customer.quota.status()
    assert (status.extra_remaining, status.overage_used, await meter.audit()) == (50, 300, [])


async def test_an_ended_periods_allowance_lowers_its_coming_invoice_before_it_gives_a_grant(spent, meter):
    await spent.renew(2)

    assert await refund(meter, "early") == Refund(1000, overage_cancelled=300, granted=700, not_refunded=0)


@pytest.mark.stepmeter(plans=PLANS | {"starter": PLANS["starter"] | {"rollover": {}}})
@pytest.mark.parametrize(
    ("used", "has_ended", "cancelled", "granted", "left", "charged"),
    [(900, False, 300, 0, 100, []), (1100, False, 400, 0, 0, [100]), (900, True, 300, 100, 1100, [])],
)
async def test_a_late_charge_cancels_the_overage_of_the_period_whose_allowance_paid_for_it(
    customer, meter, used, has_ended, cancelled, granted, left, charged
):
    """January's allowance is spent, so February's pays the 400 credits of a step that is answered late."""
    late = await Run(meter, "late").admit(credits=400)
    await customer.spend(1000)
    await customer.renew(2)
    await Run(meter, "late").track(late)
    await customer.spend(used)
    if has_ended:
        await customer.renew(3)

    assert await refund(meter, "late") == Refund(400, cancelled, granted, not_refunded=0)
    assert (await customer.quota.status()).remaining == left
    if not has_ended:
        await customer.renew(3)
    await customer.collect()
    assert (customer.charged(), await meter.audit()) == (charged, [])


@pytest.mark.parametrize("first", ["refund", "invoice"])
async def test_a_refund_that_races_with_the_invoice_lowers_it_or_gives_a_grant(spent, meter, books, first):
    await spent.renew(2)
    work = {"refund": refund(meter, "late"), "invoice": payments.record_due(meter._store)}
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND locktype IN ('tuple', 'transactionid')"

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        racing = [asyncio.create_task(work.pop(first))]
        await until(lambda: books.sql(waiting)[0]["count"])
        racing.append(asyncio.create_task(work.popitem()[1]))
    await asyncio.gather(*racing)
    await spent.collect()

    assert (spent.charged(), (await spent.quota.status()).extra_remaining) in [([], 0), ([300], 300)]


async def test_invoiced_overage_comes_back_as_a_grant(spent, meter):
    await spent.renew(2)
    await spent.collect()

    assert await refund(meter, "late") == Refund(300, overage_cancelled=0, granted=300, not_refunded=0)
    assert spent.charged() == [300]


async def test_overage_that_was_forgiven_does_not_also_come_back_as_a_grant(spent, meter):
    await spent.renew(2)
    await payments.record_due(meter._store)
    await meter.billing.cancel_payment("acme", (await meter.billing.payments("acme"))[0].id)

    assert await refund(meter, "late") == Refund(0, overage_cancelled=0, granted=0, not_refunded=300)


@pytest.mark.parametrize(("money_back", "left"), [(250, 750), (1000, 0)])
async def test_a_pack_takes_credits_back_only_while_they_are_paid_for(customer, meter, money_back, left):
    await customer.receive(checkout_event("completed", client_reference_id="acme", pack="boost"))
    await customer.spend(1000)
    await Run(meter).complete(credits=400)
    await customer.receive(refund_event(amount=1000, amount_refunded=money_back))

    await refund(meter, "ticket")

    assert ((await customer.quota.status()).extra_remaining, await meter.audit()) == (left, [])


async def test_the_audit_holds_overage_against_the_entries(customer, meter, books):
    await customer.spend(1300)

    books.sql("UPDATE stepmeter.periods SET overage = 200; UPDATE stepmeter.overages SET credits = 200")

    [found] = await meter.audit()
    assert "200 credits of overage, but its entries hold 300" in found.problem
