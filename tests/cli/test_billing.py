"""`billing` and `links`."""

import httpx2
import pytest

from stepmeter import Settings, Stepmeter
from stepmeter.testing.stripe import StandInStripe, subscription_event
from stepmeter.web import create_app
from tests.books import spend


@pytest.fixture
def stripe(configure, monkeypatch):
    with StandInStripe() as stand_in:
        configure(f'stripe.base_url = "{stand_in.url}"\nplans.growth.stripe_prices = ["price_growth"]')
        monkeypatch.setenv("STRIPE_API_KEY", stand_in.api_key)
        yield stand_in


async def test_subscriptions_are_imported_and_an_unmapped_one_waits_for_its_price(
    cli, configure, stripe, meter
):
    for name, price in (("acme", "price_growth"), ("globex", "price_new")):
        await meter.organizations.create(name, stripe_customer_id=f"cus_{name}")
        stripe.happen(subscription_event(customer=f"cus_{name}", price=price))
    report = await cli.json("billing", "reconcile")
    assert (report["subscriptions"], report["changed_organizations"], report["unresolved_events"]) == (
        2,
        1,
        1,
    )
    assert "price_new" in await cli.text("billing", "unresolved")
    assert "stepmeter billing unresolved" in (await cli.run("doctor", "--only", "stripe")).out
    assert await cli.json("billing", "retry") == {"applied_events": 0, "unresolved_events": 1}

    configure('plans.business.stripe_prices = ["price_new"]')
    assert await cli.text("billing", "retry") == "Applied events 1\nUnresolved events 0"
    assert await cli.json("billing", "unresolved") == []
    assert [each.plan for each in await meter.organizations.list()] == ["growth", "business"]


async def test_a_missing_or_refused_stripe_key_is_named(cli, stripe, monkeypatch):
    monkeypatch.setenv("STRIPE_API_KEY", "sk_test_revoked")
    assert "Stripe refused STRIPE_API_KEY" in await cli.error("billing", "reconcile")
    monkeypatch.delenv("STRIPE_API_KEY")
    assert "STRIPE_API_KEY is not set" in await cli.error("billing", "reconcile")


async def test_links_open_the_pages_they_are_for(cli, acme, monkeypatch):
    assert "STEPMETER_API_TOKEN is not set" in await cli.error("links", "operator")
    monkeypatch.setenv("STEPMETER_API_TOKEN", "t" * 32)
    assert "No organization" in await cli.error("links", "customer", "acne")
    async with Stepmeter(Settings.load()) as meter:
        transport = httpx2.ASGITransport(create_app(meter))
        async with httpx2.AsyncClient(transport=transport, follow_redirects=True) as http:
            for command, operates in ((("customer", "acme"), False), (("operator",), True)):
                page = await http.get(await cli.text("links", *command, "--base-url", "http://meter.test"))
                assert (page.status_code, "acme" in page.text) == (200, True)
                listing = await http.get("http://meter.test/", follow_redirects=False)
                assert (listing.status_code == 200) is operates


async def test_selling_from_the_command_line(cli, configure, stripe, meter):
    configure("plans.growth.overage = { price = 0.01, limit = 2000 }")
    configure('packs.boost = { credits = 1000, stripe_price = "price_boost" }')
    stripe.add_price("price_boost", 1000)
    await meter.organizations.create("acme", plan="growth")
    back = "https://app.example"

    stripe.complete_checkout(
        await cli.text("billing", "checkout", "acme", "--save-card", "--success-url", back)
    )
    assert "portal" in (await cli.json("billing", "portal", "acme", "--return-url", back))["url"]
    assert "Own limit 1,500\nUsed 0\nRemaining 1,500" in await cli.text(
        "billing", "overage", "acme", "--limit", "1,500"
    )
    assert (await cli.json("billing", "overage", "acme", "--limit", "plan"))["remaining"] == 2000

    top_up = ("billing", "top-up", "acme")
    assert "together" in await cli.error(*top_up, "--pack", "boost")
    assert "$10.00 on visa 4242" in await cli.text(
        *top_up, "--pack", "boost", "--threshold", 5001, "--monthly-cap", 2
    )
    await cli.text("sweep")
    assert "top_up 1,000 $10.00 pending" in await cli.text("billing", "payments", "acme")
    assert "Reason Restoring\nOpen payments 1" in await cli.text("billing", "pause", "--reason", "Restoring")
    [payment] = await cli.json("billing", "payments", "acme")
    assert payment["problem"] == "Collection is paused."
    assert "is void" in await cli.text("billing", "cancel-payment", "acme", payment["id"])
    assert (await cli.json("billing", "collection"))["open_payments"] == 0
    assert not (await cli.json("billing", "resume"))["is_paused"]
    assert await cli.text(*top_up, "--off") == "Automatic top-ups are off."

    async with Stepmeter(Settings.load()) as configured:
        await spend(configured, 5060)
    assert "still owes $0.60" in await cli.error("organizations", "delete", "acme", "--yes")
    await cli.text("organizations", "delete", "acme", "--yes", "--overage", "collect")
    assert [each["amount"] for each in stripe.charges] == [60]


async def test_an_event_of_another_product_is_dismissed(cli, stripe):
    stripe.happen(subscription_event(customer="cus_stranger", price="price_other"))
    await cli.json("billing", "reconcile")
    [event] = await cli.json("billing", "unresolved")

    await cli.text("billing", "dismiss", event["event_id"], "--reason", "Another product")
    assert await cli.json("billing", "unresolved") == []


async def test_checkout_takes_options_and_going_live_asks_first(cli, stripe, meter, monkeypatch):
    await meter.organizations.create("acme")
    order = (
        "billing",
        "checkout",
        "acme",
        "--save-card",
        "--success-url",
        "https://app.example",
        "--options",
    )
    assert "must be a JSON object" in await cli.error(*order, "locale=de")
    await cli.text(*order, '{"locale": "de"}')
    assert stripe.objects("checkout.session")[0]["locale"] == "de"

    stripe.go_live()
    monkeypatch.setenv("STRIPE_API_KEY", stripe.api_key)
    assert "Add --yes" in await cli.error("billing", "go-live")
    assert (await cli.json("billing", "go-live", "--dry-run"))["organization_ids"] == ["acme"]
    assert (await cli.text("billing", "go-live", "--yes")).startswith("Removed 1 test customer")
    assert await cli.text("billing", "go-live") == "Test mode has left nothing behind."
