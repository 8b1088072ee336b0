"""What a billing link offers, in Chromium and against the stand-in for Stripe."""

from datetime import UTC, datetime
from urllib.parse import quote, unquote

import pytest
from playwright.async_api import expect

from stepmeter import Settings
from stepmeter.testing.stripe import StandInStripe
from stepmeter.web import customer_link
from tests.billing.account import Account
from tests.web.browser import elsewhere, fits_a_phone, texts


@pytest.fixture
def stripe():
    with StandInStripe() as stand_in:
        stand_in.add_price("price_starter", 2500, interval="month")
        stand_in.add_price("price_boost", 1000)
        yield stand_in


@pytest.fixture
def stepmeter_settings(stepmeter_env, stripe):
    return Settings.load(
        env=stepmeter_env | {"STRIPE_API_KEY": stripe.api_key},
        stripe={"base_url": stripe.url},
        plans={"starter": {"stripe_prices": ["price_starter"], "overage": {"price": 0.01, "limit": 500}}},
        packs={"boost": {"credits": 1000, "stripe_price": "price_boost"}, "gift": {"credits": 5}},
    )


@pytest.fixture
async def link(meter):
    await meter.organizations.create("acme")
    return customer_link(meter, "acme", billing=True)


async def test_a_customer_tops_up_buys_and_upgrades_on_a_phone(
    page, meter, books, stripe, link, visitor, monkeypatch
):
    def on_loopback(real):
        async def url(*args, **options):
            return f"{elsewhere(visitor.base_url)}/sign-in?{quote(await real(*args, **options))}"

        return url

    for name in ("checkout", "portal"):
        monkeypatch.setattr(meter.billing, name, on_loopback(getattr(meter.billing, name)))

    async def click(name):
        await fits_a_phone(page)
        async with page.expect_navigation():
            await page.get_by_role("button", name=name, exact=True).click()

    async def pay(name):
        await click(name)
        events = stripe.complete_checkout(unquote(page.url.partition("?")[2]))
        await page.goto(stripe.objects("checkout.session")[-1]["success_url"])
        if name != "Save a card":
            await expect(page.locator("h1")).to_have_text("Confirming your payment")
            await Account(meter, books).receive(*events)
            await expect(page.get_by_role("status")).to_contain_text("Thank you.")

    now = datetime.now(UTC)
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(link)
    assert await texts(page, "#shop b") == ["Starter", "Boost"]
    await page.get_by_label("Below a balance of").fill("50")
    await click("Review")
    await pay("Save a card")
    await expect(page.locator("main")).to_contain_text("we charge $10.00 to visa 4242 and add 1,000 credits")
    assert await meter.billing.top_up("acme") is None
    await click("Agree and switch on")
    agreed = await meter.billing.top_up("acme")
    assert (agreed.threshold, agreed.monthly_cap) == (50, 3)
    await click("Switch off")
    assert await meter.billing.top_up("acme") is None
    await page.go_back()
    await expect(page.locator("#top-up .badge")).to_have_text("Off")
    assert await texts(page, "[role=status]") == []

    await pay("Buy Boost")
    await pay("Upgrade to Starter")
    assert await texts(page, "h1, #remaining") == ["acme Starter", "2,000"]
    assert (await meter.usage.margins(period_start=now.date(), days=40)).totals.revenue == {"usd": 35}
    await page.get_by_label("Limit").fill("200")
    await click("Save")
    assert (await meter.billing.overage("acme")).own_limit == 200
    await click("Manage billing")
    assert "billing_portal" in page.url


async def test_no_top_up_is_agreed_to_an_unseen_offer_or_from_another_site(meter, visitor, stripe, link):
    stripe.add_card("cus_acme")
    await meter.organizations.set_stripe_customer("acme", "cus_acme")
    form = {"change": "top_up", "pack": "boost", "threshold": "50", "monthly_cap": "3"}

    async def send(headers=None, **changes):
        return await visitor.post(link.replace("?", "/billing?"), data=form | changes, headers=headers)

    assert "has changed since you looked" in (await send()).text
    assert (await send({"Sec-Fetch-Site": "cross-site"})).status_code == 403
    assert "Enter 1 or more." in (await send(monthly_cap="0")).text
    not_on_sale = await send(pack="gift")
    assert (not_on_sale.status_code, "stripe_price" in not_on_sale.text) == (422, False)
    assert await meter.billing.top_up("acme") is None
