"""Observed use is never owed, bought or alerted. Starter has 1,000 credits, and 2,000 more at a cent each."""

import pytest

from stepmeter import Stepmeter
from stepmeter.ledger.attempt import Attempt, Caller
from stepmeter.ledger.step import Answer
from tests.billing.account import day
from tests.billing.selling.conftest import PLANS
from tests.books import spend
from tests.limits import calls
from tests.observing.conftest import incidents

ALERTS = {"workflow": "Alerted", "task_queue": "alerts", "thresholds": [80, 100], "caps": True}
pytestmark = pytest.mark.stepmeter(enforcement="observe", alerts=ALERTS)


@pytest.fixture
async def soft(configure, stepmeter_settings):
    """The same deployment after the switch."""
    async with Stepmeter(
        configure(enforcement="soft", plans=stepmeter_settings.plans, packs=stepmeter_settings.packs)
    ) as meter:
        yield meter


def alerts(books):
    waiting = "SELECT {} AS what FROM stepmeter.{} WHERE dispatched_at IS NULL"
    rows = books.sql(f"{waiting.format('threshold', 'alerts')} UNION ALL {waiting.format('0', 'cap_alerts')}")
    return [row["what"] or "cap" for row in rows]


async def assert_nothing_is_ever_collected(customer, soft, books):
    await customer.collect(soft)
    await customer.renew(2)
    await customer.collect(soft)
    assert (customer.charged(), await customer.states(), alerts(books), await soft.audit()) == (
        [],
        [],
        [],
        [],
    )


async def test_nothing_is_collected_while_observing_or_after_the_switch(customer, meter, soft, books):
    await customer.agree()
    await calls.Customer(meter).call(3, credits=400)
    await customer.spend(100)
    await customer.collect()

    assert (await customer.quota.status()).used == 1300
    await assert_nothing_is_ever_collected(customer, soft, books)


async def test_a_step_in_flight_at_the_switch_stays_observed(customer, meter, soft, books):
    await customer.agree()
    admitted = (await calls.Customer(meter).begin(credits=1500)).admission

    await Attempt(soft._ledger().guard, admitted, Caller()).end(Answer(None, 1))

    await assert_nothing_is_ever_collected(customer, soft, books)


async def test_a_call_from_an_outage_stays_observed(customer, meter, soft, books):
    await customer.agree()
    attempt = await calls.Customer(meter).begin(credits=1500)
    unguarded = meter._ledger().guard.unguarded(attempt.admission.quote)
    unguarded.ticket["ran_at"] = day(1, 14).isoformat()  # The process's clock is not the ledger's here.

    await Attempt(soft._ledger().guard, unguarded, Caller()).end(Answer(None, 1))

    assert (await customer.quota.status()).used == 1500
    await assert_nothing_is_ever_collected(customer, soft, books)


async def test_usage_that_is_handed_in_late_is_owed_only_if_it_ran_after_the_switch(customer, soft):
    await customer.spend(1000)
    customer.wait_until(day(1, 20))
    await spend(soft, 1)
    customer.wait_until(day(1, 22))

    await spend(soft, 500, timestamp=day(1, 19))
    await spend(soft, 70, timestamp=day(1, 21))

    assert (await soft.quota("acme").status()).overage_used == 71


async def test_late_usage_of_an_organization_that_was_only_imported_is_not_owed(customer, meter, soft):
    await meter.organizations.import_csv(b"id,plan,used\nacme,starter,1000")
    customer.wait_until(day(1, 22))

    await spend(soft, 500, timestamp=day(1, 19))
    await spend(soft, 70)

    assert (await soft.quota("acme").status()).overage_used == 70


async def test_after_the_switch_only_new_use_is_invoiced(customer, soft, books):
    await customer.spend(1900)

    await calls.Customer(soft).call(credits=100)
    await customer.renew(2)
    await customer.collect(soft)

    assert (customer.charged(), alerts(books), await soft.audit()) == ([100], [], [])


async def test_after_the_switch_only_the_thresholds_that_new_use_reaches_are_alerted(customer, soft, books):
    await customer.spend(850)

    await calls.Customer(soft).call(2, credits=75)

    assert alerts(books) == [100]


@pytest.mark.parametrize("overage_limit", [None, 0])
async def test_the_first_enforced_call_brings_a_top_up_whether_or_not_it_is_refused(
    customer, soft, overage_limit
):
    await customer.agree()
    await soft.billing.set_overage_limit("acme", overage_limit)
    await customer.spend(1200)

    assert await calls.Customer(soft).call() == (overage_limit is None)
    await customer.collect(soft)

    assert customer.charged() == [1000]


async def test_a_call_that_overage_would_have_paid_for_is_no_incident(customer, meter):
    await customer.spend(2998)

    assert await calls.Customer(meter).call(5) == 5
    assert await incidents(meter) == {"organization_limit": 3}


@pytest.mark.parametrize(
    "_",
    [
        pytest.param(
            0,
            marks=pytest.mark.stepmeter(
                plans={"starter": PLANS["starter"] | {"caps": [{unit: 2, "per": "day"}]}}
            ),
        )
        for unit in ("calls", "credits")
    ],
)
async def test_a_cap_that_observed_calls_have_filled_is_never_alerted(customer, meter, soft, books, _):
    await calls.Customer(meter).call(2)
    await spend(soft, 1)

    assert alerts(books) == []
