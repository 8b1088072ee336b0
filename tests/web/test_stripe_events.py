"""Each unresolved Stripe event has its remedy on the page."""

import pytest

from stepmeter.testing.stripe import checkout_event
from tests.billing.account import Account
from tests.web.pages import notice_of, open_page, problems_of, send, text_of

pytestmark = pytest.mark.stepmeter(packs={"boost": {"credits": 500}})


@pytest.fixture
def waiting(meter, books, visitor):
    async def receive(**purchase):
        await meter.organizations.create("acme", stripe_customer_id="cus_old")
        await Account(meter, books).receive(checkout_event(pack="boost", amount=1000, **purchase))
        return await open_page(visitor, "/stripe-events")

    return receive


async def extra_credits(meter, id="acme"):
    return (await meter.quota(id).status()).extra_remaining


async def test_an_unknown_customer_is_given_to_an_organization_after_a_review(meter, visitor, waiting):
    page, link = await waiting(customer="cus_new"), {"change": "link"}

    mistyped = await send(visitor, page, link, organization_id="acne", reason="Why")
    assert problems_of(mistyped) == {"organization_id": "No organization has this id."}
    review = await send(visitor, mistyped, link, organization_id=" ACME")
    assert "It loses its present Stripe customer, cus_old" in text_of(review)
    assert await extra_credits(meter) == 0

    assert notice_of(await send(visitor, review, link)).endswith("The event was applied.")
    assert await extra_credits(meter) == 500


async def test_an_unknown_organization_is_created(meter, visitor, waiting):
    page = await waiting(client_reference_id="new one")
    assert "stepmeter organizations create 'new one'" in text_of(page)

    done = await send(visitor, page, {"change": "create"}, reason="Why")

    assert notice_of(done) == "The organization was created. The event was applied."
    assert await extra_credits(meter, "new one") == 500


async def test_a_pack_that_names_nobody_is_granted_by_hand_once(meter, visitor, waiting):
    page = await waiting()
    assert "Grant the pack's 500 credits by hand" in text_of(page)
    assert "Dismissing forfeits the pack boost of 500 credits, for which the customer paid $10.00" in text_of(
        page
    )

    done = await send(visitor, page, {"change": "grant"}, organization_id="acme", reason="Why")
    late = await send(visitor, page, {"change": "grant"}, organization_id="acme", reason="From another tab")

    assert notice_of(done) == "You granted 500 credits and dismissed the event."
    assert "no longer unresolved" in text_of(late)
    assert [(grant.credits, grant.amount) for grant in await meter.quota("acme").grants()] == [(500, 10)]
