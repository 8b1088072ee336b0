"""A database that was tried with a test key, and then gets a live one."""

import pytest

from stepmeter import ConfigurationError, Stepmeter
from stepmeter.billing import GoLiveReport
from stepmeter.billing.selling import checklist
from stepmeter.testing.stripe import checkout_event
from tests.billing.account import Account, day, subscribed
from tests.billing.selling.conftest import PACKS, PLANS


@pytest.fixture
def go_live(configure, stripe):
    """Switches Stripe to live mode, and returns a `Stepmeter` with the live key."""

    def switch():
        stripe.go_live()
        stripe.add_price("price_starter", 2500, interval="month")
        return Stepmeter(configure({"STRIPE_API_KEY": stripe.api_key}, plans=PLANS, packs=PACKS))

    return switch


def live(event):
    return event | {"livemode": True}


async def said(meter):
    return " ".join(each.message for each in await checklist.findings(meter._store))


async def test_going_live_clears_what_test_mode_left_and_nothing_else(customer, books, stripe, go_live):
    await customer.spend(1200)
    await customer.agree()
    await customer.hear(checkout_event(customer=customer.id, pack="boost"))
    async with go_live() as meter:
        await meter.organizations.create("globex", stripe_customer_id="cus_globex")
        await meter.organizations.create("by-hand", plan="enterprise", stripe_customer_id="cus_by_hand")
        stripe.add("customer", id="cus_by_hand")
        stripe.happen(real := live(subscribed(customer="cus_globex")))
        await Account(meter, books).receive(real)

        assert await meter.billing.go_live(dry_run=True) == GoLiveReport(("acme",), 1, 2)
        assert ((await customer.standing())[0], "billing go-live" in await said(meter)) == ("starter", True)
        await meter.billing.go_live()

        assert [(each.plan, each.stripe_customer_id) for each in await meter.organizations.list()] == [
            ("free", None),
            ("enterprise", "cus_by_hand"),
            ("starter", "cus_globex"),
        ]
        assert ((await customer.quota.status()).remaining, await meter.billing.top_up("acme")) == (100, None)
        assert await customer.states() == ["void"]
        assert books.sql("SELECT FROM stepmeter.revenue WHERE organization_id = 'acme'") == []
        assert (await meter.audit(), await said(meter)) == ([], "")
        assert await meter.billing.go_live() == GoLiveReport((), 0, 0)


async def test_a_test_subscriber_can_buy_a_smaller_live_plan_before_anyone_clears_up(
    acme, meter, stripe, go_live
):
    stripe.happen(subscribed("price_growth"))
    await meter.billing.reconcile()
    assert (await acme.standing())[0] == "growth"
    async with go_live() as meter:
        url = await meter.billing.checkout("acme", plan="starter", success_url="https://app.example/")
        await Account(meter, acme.books).receive(*map(live, stripe.complete_checkout(url)))
    assert await acme.standing() == ("starter", 1000, 0, day(1, 15))


async def test_going_live_refuses_a_test_key_and_another_accounts_key(customer, go_live):
    with pytest.raises(ConfigurationError, match="needs a live STRIPE_API_KEY"):
        await customer.meter.billing.go_live()
    async with go_live() as meter:
        await Account(meter, customer.books).receive(live(subscribed(customer="cus_elsewhere")))
        with pytest.raises(ConfigurationError, match="right account"):
            await meter.billing.go_live()
    assert (await customer.standing())[0] == "starter"


async def test_the_doctor_lists_the_steps_that_the_sandbox_has_not_seen(customer, meter):
    await customer.hear(checkout_event(customer=customer.id, pack="boost"))
    assert (await said(meter)).endswith(
        ": a failed renewal, a cancellation, a refund, a dispute, a top-up, an overage invoice."
    )
