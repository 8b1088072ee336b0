"""Imported use takes no money. `acme` has 1,000 credits on starter, with overage, since 10 January."""

import pytest

from tests.billing.selling.conftest import PLANS


async def load(meter, used):
    await meter.organizations.import_csv(f"id,plan,used,extra_credits\nacme,starter,{used},0".encode())


async def test_imported_use_is_never_invoiced_as_overage(customer, meter):
    await load(meter, 1600)
    await customer.spend(150)
    await customer.renew(2)
    await customer.collect()
    assert [each.credits for each in await meter.billing.payments("acme")] == [150]
    assert await meter.audit() == []


async def test_a_top_up_waits_for_the_first_call_after_the_import(customer, meter):
    await customer.agree()
    await load(meter, 950)
    await customer.collect()
    assert customer.charged() == []

    await customer.spend(1)
    await customer.collect()
    assert customer.charged() == [1000]


async def test_a_top_up_that_reconcile_finds_from_before_the_import_is_not_granted_again(short, meter, books):
    await short.collect()
    # The database is as empty as a new one.
    books.sql("DELETE FROM stepmeter.organizations")
    books.sql("DELETE FROM stepmeter.stripe_tombstones")
    books.set_clock("2027-01-16T00:00Z")
    await meter.organizations.import_csv(
        b"id,plan,used,extra_credits,stripe_customer_id\nacme,starter,901,700,cus_acme"
    )

    assert (await meter.billing.reconcile()).rebuilt_payments == 1
    assert ((await short.quota.status()).extra_remaining, await short.states()) == (700, ["paid"])
    assert await meter.audit() == []


@pytest.mark.stepmeter(plans={"starter": PLANS["starter"] | {"caps": [{"credits": 5000, "per": "day"}]}})
async def test_an_export_says_what_it_leaves_out(customer, meter, caplog):
    async def left_out():
        caplog.clear()
        assert len([chunk async for chunk in meter.organizations.export_csv()]) == 2
        return [each.removeprefix("The export leaves out ") for each in caplog.messages]

    assert await left_out() == []

    await customer.spend(1100)
    await customer.agree()
    await meter.credentials("acme").set_key("openai", "sk-of-the-customer", check=False)
    await meter.models.set_default("acme", "llm", "openai:gpt-6-luna")
    await customer.quota.set_team_budget(5)
    await customer.quota.upgrade_to_paid(plan="growth")
    await meter.organizations.create("globex")
    await meter.quota("globex").set_user_budget(5)
    assert await left_out() == [
        'unpaid overage, for "acme".',
        'consent to top-ups, for "acme".',
        "users' or teams' budgets, for \"acme\" and 1 other organization.",
        'saved API keys, for "acme".',
        'default models, for "acme".',
        'what has been counted against caps, for "acme".',
        'that the plan was set by hand, in place of Stripe\'s, for "acme".',
    ]
