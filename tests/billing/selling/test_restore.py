"""A restored backup takes no money twice. PostgreSQL goes back, and Stripe does not."""

import asyncio
import uuid
from copy import deepcopy

import pytest

from chaos.backups import BACK_UP, RESTORE
from stepmeter.accounts import payments
from stepmeter.billing.selling import collection
from tests.billing.account import day
from tests.billing.selling.conftest import our_invoices


def restore(customer):
    customer.books.sql(RESTORE)
    customer.stripe.expire_keys()


def as_the_last_release_made_it(payload):
    """Its keys were random, and it wrote nothing else that tells of the payment's reason."""
    kept = {k: v for k, v in payload["metadata"].items() if k in ("stepmeter", "organization_id", "pack")}
    payload["metadata"] = kept | {"stepmeter_payment": str(uuid.uuid4())}


async def summary(customer):
    found = await customer.meter.billing.payments("acme")
    return [(each.state, each.credits) for each in found][::-1], await customer.meter.audit()


@pytest.mark.parametrize("first", ["reconcile", "workers"])
@pytest.mark.parametrize("maker", ["this release", "0.2"])
async def test_overage_that_was_collected_is_not_collected_again(
    customer, meter, books, stripe, first, maker
):
    await customer.spend(1200)
    books.sql(BACK_UP)
    await customer.spend(50)
    await customer.renew(2)
    await customer.collect()
    if maker == "0.2":
        as_the_last_release_made_it(*our_invoices(stripe))
    restore(customer)

    if first == "reconcile":
        report = await meter.billing.reconcile()
        assert (report.rebuilt_payments, report.double_payments) == (1, 0)
    customer.wait_until(day(3, 15))
    await asyncio.gather(customer.collect(), customer.collect())
    await customer.collect()

    assert (customer.charged(), await summary(customer)) == ([250], ([("paid", 250)], []))
    assert (await meter.billing.reconcile()).rebuilt_payments == 0


async def test_a_payment_has_the_same_key_after_a_restore(owing, meter, books):
    await owing.agree(threshold=1001)
    books.sql(BACK_UP)
    await payments.record_due(meter._store)
    keys = owing.open_keys()
    restore(owing)
    owing.wait_until(day(2, 20))
    await payments.record_due(meter._store)

    assert (len(keys), sorted(owing.open_keys())) == (2, sorted(keys))


@pytest.mark.parametrize("is_prepared", [False, True])
async def test_payments_that_were_open_in_the_backup_are_made_once(owing, meter, books, is_prepared):
    await owing.agree(threshold=1001)
    await payments.record_due(meter._store)
    for key in owing.open_keys() * is_prepared:
        await collection.prepare(meter._store, key)
    books.sql(BACK_UP)
    await owing.collect()
    restore(owing)
    await owing.collect()

    assert (sorted(owing.charged()), await owing.states()) == ([150, 1000], ["paid", "paid"])
    assert ((await owing.quota.status()).extra_remaining, await meter.audit()) == (1000, [])


async def test_only_the_rest_of_a_period_that_was_invoiced_early_is_collected(customer, books):
    await customer.spend(1200)
    books.sql(BACK_UP)
    await customer.quota.reset()
    await customer.collect()
    restore(customer)
    await customer.spend(70)
    await customer.renew(2)
    await customer.collect()
    await customer.collect()

    assert (customer.charged(), await summary(customer)) == ([200, 70], ([("paid", 200), ("paid", 70)], []))


@pytest.mark.parametrize(("status", "state"), [("open", "unpaid"), ("void", "void")])
async def test_an_invoice_that_is_unpaid_or_void_is_not_issued_again(owing, books, stripe, status, state):
    owing.card["outcome"] = "card_declined"
    books.sql(BACK_UP)
    await owing.collect()
    our_invoices(stripe)[0]["status"] = status
    restore(owing)
    await owing.collect()

    assert (len(our_invoices(stripe)), await summary(owing)) == (1, ([(state, 150)], []))


@pytest.mark.parametrize("first", ["reconcile", "webhooks", "workers"])
async def test_a_top_up_since_the_backup_counts_toward_the_cap(customer, meter, books, stripe, first):
    await customer.agree(monthly_cap=1)
    books.sql(BACK_UP)
    await customer.spend(901)
    await customer.collect()
    as_the_last_release_made_it(*stripe.objects("payment_intent"))
    restore(customer)

    if first != "workers":
        await (meter.billing.reconcile() if first == "reconcile" else customer.receive(*stripe.events))
    await customer.spend(1950)
    await customer.collect()
    await customer.collect()

    assert (customer.charged(), (await meter.billing.top_up("acme")).bought_this_month) == ([1000], 1)
    assert await summary(customer) == ([("paid", 1000)], [])


@pytest.mark.parametrize("has_intent", [False, True])
async def test_no_top_up_is_bought_beside_a_lost_one_whose_debit_is_under_way(
    short, books, stripe, has_intent
):
    if has_intent:
        await collection.prepare(short.meter._store, *short.open_keys())
    books.sql(BACK_UP)
    books.sql("DELETE FROM stepmeter.payments")
    short.card["outcome"] = "processing"
    await short.collect()
    if has_intent:  # The purchase that the backup knows has stayed unconfirmed.
        stripe.objects("payment_intent")[0]["status"] = "requires_payment_method"
    restore(short)
    short.card["outcome"] = "succeed"
    for _ in range(2):
        await short.collect()
    assert short.charged() == []

    stripe.collect()
    await short.collect()
    assert (short.charged(), (await short.quota.status()).extra_remaining) == ([1000], 1000)


async def test_reconcile_objects_to_a_double_until_one_is_put_right(owing, meter, stripe, caplog):
    """A worker of 0.2 does not look in Stripe, so after a restore it can still make the second invoice."""
    owing.card["outcome"] = "card_declined"
    await owing.collect()
    [second] = our_invoices(stripe)
    first = stripe.add("invoice", **deepcopy(second) | {"id": "in_first", "status": "paid"})
    as_the_last_release_made_it(first)

    report, [finding] = await meter.billing.reconcile(), await meter.audit()
    assert (report.rebuilt_payments, report.double_payments) == (1, 1)
    assert all(f"{second['id']} and in_first" in each for each in (finding.problem, caplog.text))

    await meter.billing.cancel_payment("acme", (await meter.billing.payments("acme"))[-1].id)
    assert ((await meter.billing.reconcile()).double_payments, await meter.audit()) == (0, [])


async def test_a_deleted_organizations_payments_are_not_its_successors(owing, meter):
    await owing.agree(threshold=1001)
    await owing.collect()
    owing.wait_until(day(2, 11))
    await meter.organizations.delete("acme")
    await meter.organizations.create("acme", stripe_customer_id="cus_acme")

    assert ((await meter.billing.reconcile()).rebuilt_payments, await owing.states()) == (0, [])
