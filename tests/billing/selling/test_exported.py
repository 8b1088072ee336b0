"""A paying customer comes through an export whole. `acme` is on starter, with 1,000 credits."""

from datetime import timedelta

import pytest

from stepmeter import InvalidRequest
from stepmeter.testing.stripe import checkout_event, refund_event
from tests.billing.account import changed, day, paid
from tests.billing.selling.conftest import PLANS
from tests.transfer.test_exporting import exported

with_rollover = pytest.mark.stepmeter(plans={name: plan | {"rollover": {}} for name, plan in PLANS.items()})


async def move(customer, file, at):
    """Reads a file into an empty database, as the manual says."""
    customer.books.start_over(at)
    customer.books.sql("DELETE FROM stepmeter.stripe_subjects; DELETE FROM stepmeter.stripe_tombstones")
    customer.wait_until(at)
    await customer.meter.organizations.import_csv(file.encode())
    await customer.meter.billing.reconcile()
    await customer.collect()


def pack(at):
    return checkout_event(customer="cus_acme", pack="boost", at=at, session=f"cs_{at:%j%H}")


async def test_overage_keeps_its_limit_and_its_use_and_only_what_follows_is_invoiced(customer, meter):
    await meter.billing.set_overage_limit("acme", 500)
    await customer.spend(1200)

    await move(customer, await exported(meter), day(1, 16))
    await meter.organizations.import_csv((await exported(meter)).encode())

    overage = await meter.billing.overage("acme")
    assert (overage.own_limit, overage.used, overage.remaining) == (500, 200, 300)
    await customer.spend(400)
    await customer.renew(2)
    await customer.collect()
    assert (customer.charged(), await meter.audit()) == ([300], [])


async def test_an_earlier_export_does_not_switch_overage_back_on(customer, meter):
    await meter.billing.set_overage_limit("acme", 500)
    file = await exported(meter)
    await meter.billing.set_overage_limit("acme", 0)

    await meter.organizations.import_csv(file.encode())

    assert (await meter.billing.overage("acme")).remaining == 0


async def test_an_unpaid_invoice_still_stops_overage_and_is_not_made_again(owing, meter, stripe):
    owing.card["outcome"] = "card_declined"
    await owing.collect()

    await move(owing, await exported(meter), day(2, 11))

    assert ((await meter.billing.overage("acme")).remaining, await owing.states()) == (0, ["unpaid"])
    owing.card["outcome"] = "succeed"
    stripe.collect()
    await owing.collect()
    assert ((await meter.billing.overage("acme")).remaining, owing.charged()) == (2000, [150])
    assert await meter.audit() == []


@pytest.mark.parametrize("is_found_first", [True, False])
async def test_an_invoice_of_the_old_database_pays_for_no_overage_of_the_new_one(
    customer, meter, is_found_first
):
    await customer.spend(1200)
    file = await exported(meter)
    await customer.renew(2)
    await customer.collect()  # The old database was left running, to collect its 200 credits.

    customer.books.start_over(day(1, 16))
    await meter.organizations.import_csv(file.encode())
    await customer.spend(300)
    customer.wait_until(day(2, 10, 3))
    if not is_found_first:
        await customer.collect()
    await meter.billing.reconcile()
    await customer.collect()

    assert (customer.charged(), await meter.audit()) == ([200, 300], [])


async def test_each_pack_counts_once_whenever_it_was_bought(short, meter, stripe):
    await short.collect()  # A top-up, of which 99 credits are then spent.
    await short.spend(198)
    short.wait_until(day(1, 16, 2))
    half = refund_event(amount=1000, amount_refunded=500, session="cs_01601", at=day(1, 16, 2))
    await short.hear(pack(day(1, 16, 1)), half)
    short.wait_until(day(1, 16, 9))
    stripe.happen(pack(day(1, 16, 8)))  # The workers had stopped by then.
    file = await exported(meter)
    stripe.happen(pack(day(1, 16, 10)))

    await move(short, file, day(1, 16, 11))

    assert (await short.quota.status()).extra_remaining == 901 + 500 + 1000 + 1000
    assert (await meter.billing.unresolved(), await meter.audit()) == ([], [])


async def test_a_pack_that_was_granted_since_the_export_stays(customer, meter):
    await customer.quota.grant(40)
    file = await exported(meter)
    customer.wait_until(day(1, 15, 10))
    await customer.hear(pack(day(1, 15, 10)))
    customer.wait_until(day(1, 15, 11))

    for _ in range(2):
        [row] = await meter.organizations.import_csv(file.encode())
        assert (row.extra_remaining, "pack" in row.note) == (1040, False)


async def test_a_pack_counts_once_although_a_spreadsheet_has_dropped_the_seconds(customer, meter):
    bought_at = day(1, 15, 10) + timedelta(seconds=30)
    customer.wait_until(bought_at)
    await customer.hear(pack(bought_at))
    before, _, after = (await exported(meter)).partition("2027-01-15T10:00:31+00:00")
    assert after

    await move(customer, f"{before}1/15/2027 10:00{after}", day(1, 15, 11))

    assert (await customer.quota.status()).extra_remaining == 1000


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        ("2027-01-14", "has no time of day"),
        ("14. 01.2027", "has no time of day"),
        ("2027-01-15 01:00", "is in the future"),
    ],
)
async def test_a_time_that_cannot_say_which_packs_are_counted_is_refused(customer, meter, cell, problem):
    file = f"id,plan,extra_credits,packs_counted_until\nacme,starter,0,{cell}"
    with pytest.raises(InvalidRequest, match=f"Line 2: `packs_counted_until`: .* {problem}"):
        await meter.organizations.import_csv(file.encode())


async def test_a_file_that_gives_a_refunded_pack_back_says_so(customer, meter):
    await customer.hear(pack(day(1, 15)))
    file = await exported(meter)
    customer.wait_until(day(1, 15, 11))
    await customer.hear(
        refund_event(amount=1000, amount_refunded=1000, session="cs_01500", at=day(1, 15, 11))
    )

    [row] = await meter.organizations.import_csv(file.encode())

    assert row.note == "Its extra credits were raised by 1,000."


async def test_a_pack_that_an_earlier_import_has_taken_as_counted_gets_its_note(customer, meter):
    file = await exported(meter)
    await customer.hear(pack(day(1, 15, 10)))
    customer.wait_until(day(1, 15, 11))
    await meter.organizations.import_csv(b"id,plan,extra_credits\nacme,starter,0")

    [row] = await meter.organizations.import_csv(file.encode())

    assert (row.extra_remaining, "It bought a pack at 2027-01-15 10:00" in row.note) == (0, True)


@with_rollover
@pytest.mark.parametrize("is_exported_first", [False, True])
async def test_a_period_with_an_upgrade_rolls_over_from_its_lower_limit(customer, meter, is_exported_first):
    await customer.spend(300)
    earlier = await exported(meter)
    await customer.change(day(1, 20), price="price_growth")

    await move(customer, earlier if is_exported_first else await exported(meter), day(1, 21))
    await customer.renew(2)

    assert (await customer.quota.status()).remaining == 5000 + 700


@with_rollover
async def test_periods_that_await_their_renewals_roll_over_once_those_are_paid(customer, meter):
    await customer.spend(300)
    customer.wait_until(day(3, 11))

    await move(customer, await exported(meter), day(3, 12))
    await customer.hear(paid(day(2, 10)), paid(day(3, 10)))

    assert ((await customer.quota.status()).remaining, await meter.audit()) == (700 + 1000 + 1000, [])


@with_rollover
async def test_overdue_periods_that_were_paid_before_reconcile_roll_over_and_survive_a_repeat(
    customer, meter, stripe
):
    await customer.spend(300)
    customer.wait_until(day(3, 11))
    file = await exported(meter)
    renewed = changed(customer.subscription, day(3, 10), period_start=day(3, 10), period_end=day(4, 10))
    stripe.happen(renewed, paid(day(2, 10), at=day(3, 11, 1)), paid(day(3, 10), at=day(3, 11, 2)))

    await move(customer, file, day(3, 12))
    assert (await customer.quota.status()).remaining == 700 + 1000 + 1000

    [row] = await meter.organizations.import_csv(file.encode())
    assert (row.remaining, await meter.audit()) == (700 + 1000 + 1000, [])
