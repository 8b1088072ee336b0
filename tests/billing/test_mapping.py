"""Finding an event's organization and plan, and keeping the event until both exist."""

import asyncio

import pytest

from stepmeter import InvalidRequest, Stepmeter
from stepmeter.testing.stripe import checkout_event, refund_event
from tests.billing.account import START, Account, changed, day, paid, subscribed


async def test_an_unknown_customer_is_listed_and_applied_when_an_organization_gets_it(acme, meter):
    created, renewal = subscribed(customer="cus_new"), paid(day(2, 10), customer="cus_new")
    await acme.receive(created, renewal, created)

    newer, older = await meter.billing.unresolved()
    assert (newer.event_id, newer.type, newer.stripe_customer_id) == (
        renewal["id"],
        "invoice.paid",
        "cus_new",
    )
    assert older.reason == (
        'No organization has the Stripe customer "cus_new". Give it to the one that pays, with '
        "`stepmeter organizations set-stripe-customer ORGANIZATION cus_new`."
    )
    assert await meter.billing.unresolved(before=newer.id, limit=1) == [older]
    assert await meter.billing.retry() == 0
    assert (await acme.standing())[0] == "free"

    assert (await meter.organizations.create("new", stripe_customer_id="cus_new")).plan == "starter"
    assert await Account(meter, acme.books, "new").standing(day(2, 11)) == ("starter", 1000, 0, day(2, 10))
    assert await acme.reasons() == []
    with pytest.raises(InvalidRequest, match="limit"):
        await meter.billing.unresolved(limit=0)


async def test_an_event_and_its_organization_that_come_together_find_each_other(acme, meter):
    for n in range(10):
        await asyncio.gather(
            acme.receive(subscribed(customer=f"cus_{n}")),
            meter.organizations.create(f"org{n}", stripe_customer_id=f"cus_{n}"),
        )
        assert (await meter.organizations.get(f"org{n}")).plan == "starter"


async def test_moving_a_customer_moves_its_plan(acme, meter):
    await meter.organizations.create("other")
    await acme.receive(subscribed())

    assert (await meter.organizations.set_stripe_customer("acme", "cus_acme")).plan == "starter"
    assert (await meter.organizations.set_stripe_customer("acme", None)).plan == "free"
    assert len(await acme.reasons()) == 1
    assert (await meter.organizations.set_stripe_customer("other", "cus_acme")).plan == "starter"


async def test_metadata_names_an_organization_that_exists_only_after_its_first_call(acme, meter):
    await acme.receive(subscribed(customer="cus_new", organization_id="new"))
    await acme.receive(subscribed("price_growth", customer="cus_new", subscription="sub_0"))
    assert (await acme.reasons())[1].startswith('No organization has the id "new". Create it')

    await Account(meter, acme.books, "new").spend(1)
    assert await meter.billing.retry() == 2

    found = await meter.organizations.get("new")
    assert (found.plan, found.stripe_customer_id) == ("growth", "cus_new")


@pytest.mark.parametrize("step", [1, -1])
async def test_checkout_names_the_organization_even_for_a_second_customer(acme, meter, step):
    session = checkout_event(customer="cus_2", subscription="sub_2", client_reference_id="acme")
    await acme.receive(*[session, subscribed(customer="cus_2"), paid(day(2, 10), customer="cus_2")][::step])
    assert await acme.standing(day(2, 11)) == ("starter", 1000, 0, day(2, 10))
    assert (await meter.organizations.get("acme")).stripe_customer_id == "cus_acme"
    assert await acme.reasons() == []


async def test_one_customer_can_pay_for_two_organizations(acme, meter):
    await meter.organizations.create("sister")
    await acme.receive(
        subscribed(), subscribed("price_growth", subscription="sub_2", organization_id="sister")
    )
    assert [each.plan for each in await meter.organizations.list()] == ["starter", "growth"]


async def test_an_unknown_price_changes_nothing_until_the_settings_have_it(acme, configure):
    created = subscribed()
    await acme.receive(created, changed(created, day(1, 12), price="price_new", lookup_key="new-monthly"))
    assert await acme.standing() == ("starter", 1000, 0, START)
    [reason] = await acme.reasons()
    assert reason.startswith('No plan has the price "price_new" or "new-monthly". Add it')

    async with Stepmeter(configure(plans={"business": {"stripe_prices": ["new-monthly"]}})) as restarted:
        assert [await restarted.billing.retry(), await restarted.billing.retry()] == [1, 0]
    assert await acme.standing() == ("business", 20000, 0, START)


async def test_another_products_subscription_neither_gives_nor_takes_a_plan(acme):
    await acme.quota.upgrade_to_paid(plan="enterprise")
    trial = subscribed("price_of_another_product", status="trialing")
    await acme.receive(trial, changed(trial, day(1, 12), "deleted"))
    assert (await acme.standing())[0] == "enterprise"


async def test_a_lookup_key_that_moves_to_a_new_price_leaves_subscribers_their_plan(acme):
    created = subscribed("price_y", lookup_key="starter-yearly")
    await acme.receive(changed(created, day(1, 12), anchor=day(1, 12), lookup_key=None), created)
    await acme.receive(paid(day(1, 12), "price_y", billing_reason="subscription_update"))
    assert await acme.standing() == ("starter", 1000, 0, day(1, 12))
    assert await acme.reasons() == []


@pytest.mark.parametrize("name", ["'; DROP TABLE x; --", "nul\0", "half\ud800", "é" * 500])
async def test_any_text_in_metadata_is_kept_as_text(acme, name):
    await acme.receive(subscribed(customer="cus_new", organization_id=name))
    [reason] = await acme.reasons()
    assert name[:3] in reason


async def test_deleting_an_organization_deletes_its_billing_data(acme, meter, books):
    await acme.receive(subscribed(), paid(START), checkout_event(customer="cus_acme", pack="boost"))
    await acme.receive(refund_event(session="cs_other", customer="cus_acme", amount=5, amount_refunded=5))
    assert "sub_acme" in books.dump()
    await meter.organizations.delete("acme")
    assert "acme" not in books.dump()


async def test_an_organization_can_be_linked_by_its_customers_account_id(acme, meter):
    created = subscribed(customer="cus_other")
    created["data"]["object"]["customer_account"] = "acct_acme"
    await acme.receive(created)
    await meter.organizations.set_stripe_customer("acme", "acct_acme")
    assert (await acme.standing())[0] == "starter"
