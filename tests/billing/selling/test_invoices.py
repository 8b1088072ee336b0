"""How overage becomes money."""

import asyncio
from decimal import Decimal

import pytest

from stepmeter import ConfigurationError
from stepmeter.accounts import payments
from stepmeter.billing.selling import collection
from tests.billing.account import day, paid, subscribed
from tests.billing.selling.conftest import our_invoices
from tests.billing.selling.customer import Customer


async def draft(customer):
    await payments.record_due(customer.meter._store)
    await collection.prepare(customer.meter._store, *customer.open_keys())
    return our_invoices(customer.stripe)[-1]


async def test_a_closed_period_is_invoiced_once_by_any_number_of_workers(owing, meter, stripe):
    await asyncio.gather(*(owing.collect() for _ in range(4)))
    await owing.collect()

    [payment], [invoice] = await meter.billing.payments("acme"), our_invoices(stripe)
    assert (payment.state, payment.credits, payment.amount) == ("paid", 150, Decimal("1.50"))
    assert stripe.charges == [
        {"source": payment.stripe_id, "amount": 150, "customer": "cus_acme", "currency": "usd"}
    ]
    assert invoice["lines"]["data"][0]["period"] == {
        "start": day(1, 10).timestamp(),
        "end": day(2, 10).timestamp(),
    }


async def test_an_amount_under_the_minimum_carries_forward(customer):
    for month, charged in ((2, []), (3, [60]), (4, [60])):
        await customer.spend(1030)
        await customer.renew(month)
        await customer.collect()
        assert customer.charged() == charged


@pytest.mark.parametrize("ending", ["paid", "void"])
async def test_an_unpaid_invoice_stops_overage_until_it_is_settled(owing, meter, stripe, ending):
    owing.card["outcome"] = "card_declined"
    await owing.collect()
    await owing.spend(1010)
    status = await meter.billing.overage("acme")
    assert (await owing.states(), status.is_stopped, status.used, status.remaining) == (
        ["unpaid"],
        True,
        0,
        0,
    )

    our_invoices(stripe)[0]["status"] = "open" if ending == "paid" else "void"
    owing.card["outcome"] = "succeed"
    stripe.collect()
    await owing.collect()
    assert (await owing.states(), (await meter.billing.overage("acme")).remaining) == ([ending], 2000)
    assert (owing.charged(), await meter.audit()) == ([150] * (ending == "paid"), [])


async def test_an_invoice_is_paid_and_taxed_as_the_subscription_is(owing, stripe):
    stripe.add_card("cus_acme", "0002", outcome="card_declined")
    stripe.default_tax_behavior = "exclusive"
    terms = {"automatic_tax": {"enabled": True}, "default_tax_rates": [{"id": "txr_1"}]}
    stripe.objects("subscription")[0].update(terms, default_payment_method=owing.card["id"])
    await owing.collect()

    [invoice] = our_invoices(stripe)
    assert (invoice["automatic_tax"], invoice["default_tax_rates"]) == ({"enabled": "true"}, {"0": "txr_1"})
    assert owing.charged() == [150]


async def test_an_invoice_that_is_sent_is_unpaid_only_once_it_is_overdue(owing, stripe):
    stripe.objects("subscription")[0].update(collection_method="send_invoice", days_until_due=14)
    for moment, state in ((day(2, 10, 1), "pending"), (day(2, 23), "pending"), (day(2, 25), "unpaid")):
        owing.wait_until(moment)
        await owing.collect()
        assert await owing.states() == [state]


async def test_the_customer_who_pays_the_subscription_gets_the_invoice(customer, meter, books, stripe):
    await meter.organizations.create("branch")
    branch = Customer(meter, books, stripe, "branch")
    branch.subscription = subscribed(subscription="sub_branch", organization_id="branch")
    await branch.hear(branch.subscription, paid(day(1, 10), subscription="sub_branch"))
    await branch.spend(1075)
    await branch.change(day(1, 20), "deleted")
    await branch.collect()

    assert (customer.charged(), branch.charged()) == ([75], [])


async def test_a_draft_that_someone_changed_is_not_finalized(owing, stripe):
    (await draft(owing))["lines"]["data"].append({"amount": 9900})
    await owing.collect()

    [payment] = await owing.meter.billing.payments("acme")
    assert (payment.state, "Finalize or delete it" in payment.problem, stripe.charges) == ("unpaid", True, [])


async def test_a_deleted_draft_is_forgiven_but_the_wrong_account_forgives_nothing(owing, stripe):
    (await draft(owing))["object"], [customer] = "deleted", stripe.objects("customer")
    customer["object"] = "elsewhere"
    with pytest.raises(ConfigurationError, match="right account"):
        await owing.collect()
    assert await owing.states() == ["pending"]

    customer["object"] = "customer"
    await owing.collect()
    assert await owing.states() == ["void"]


async def test_a_deleted_customer_stops_overage_until_it_is_replaced(owing, meter, stripe):
    stripe.objects("customer")[0]["deleted"] = True
    await owing.collect()
    assert await owing.states() == ["unpaid"]

    await meter.organizations.set_stripe_customer("acme", "cus_new")
    await owing.collect()
    assert (await owing.states(), await meter.audit()) == (["void"], [])


async def test_a_deleted_organization_is_charged_no_further(owing, meter, stripe):
    await draft(owing)
    [key] = owing.open_keys()
    await meter.organizations.delete("acme", overage="forgive")

    assert "deleted" in (await collection.confirm(meter._store, key))["state"]
    assert (our_invoices(stripe), stripe.charges) == ([], [])


async def test_the_audit_finds_each_way_in_which_overage_and_top_ups_can_be_wrong(owing, meter, books):
    await owing.agree(threshold=1001)
    await owing.collect()
    assert (await owing.states(), await meter.audit()) == (["paid", "paid"], [])

    for table, damage, repair, finding in (
        (
            "periods",
            "overage = 149 WHERE overage = 150",
            "overage = 150 WHERE overage = 149",
            "150 have a price",
        ),
        ("overages", "invoiced = 100", "invoiced = 150", "100 credits of overage worth 1.00 USD"),
        ("payments", "amount = amount + 1", "amount = amount - 1", "for 150 credits and 1.51"),
        ("payments", "amount = amount - 9", "amount = amount + 9", "for 150 credits and 1.41"),
        ("payments", "state = 'failed'", "state = 'paid'", "is failed, but its pack was granted"),
        ("payments", "stripe_id = '_' || stripe_id", "stripe_id = substr(stripe_id, 2)", "was not granted"),
        ("organizations", "owes_overage = true", "owes_overage = false", "has no unpaid invoice"),
    ):
        books.sql(f"UPDATE stepmeter.{table} SET {damage}")
        assert [finding in each.problem for each in await meter.audit()] == [True], damage
        books.sql(f"UPDATE stepmeter.{table} SET {repair}")

    await owing.spend(1990)
    owing.wait_until(day(2, 12))
    [stuck] = await meter.audit()
    assert "has not reached Stripe" in stuck.problem


async def test_overage_and_top_ups_are_revenue_once_however_they_are_heard_of(customer, meter, stripe, books):
    await customer.spend(1150)
    await customer.renew(2)
    await customer.agree(threshold=1001)
    await customer.collect()
    await customer.receive(*stripe.events)
    await meter.billing.reconcile()

    rows = books.sql("SELECT kind, amount FROM stepmeter.revenue WHERE kind <> 'plan' ORDER BY kind")
    assert rows == [{"kind": "overage", "amount": 150}, {"kind": "pack", "amount": 1000}]
    assert (await customer.quota.status()).extra_remaining == 1000
