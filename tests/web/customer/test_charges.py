"""No charge surprises a customer, and the page's sentences about charges are true."""

import time
from types import SimpleNamespace

import pytest

from stepmeter import InvalidRequest
from stepmeter.web import links, revoke_links
from tests.billing.account import day
from tests.web.customer.reading import part
from tests.web.pages import form_of, notice_of, open_page, send, text_of, words
from tests.web.serving import HTML

AGREE = {"change": "top_up"}


async def review(visitor, link, threshold=150, cap=3):
    terms = f"&pack=boost&threshold={threshold}&monthly_cap={cap}"
    return await open_page(visitor, link.replace("?", "/top-up?") + terms)


async def go_to_checkout(visitor, link, stripe, **hidden):
    action, fields = form_of(await open_page(visitor, link), **hidden)
    await visitor.post(action, data=fields)
    return stripe.objects("checkout.session")[-1]


@pytest.mark.parametrize(
    ("left", "cap", "charges", "announced"),
    [
        (150, 3, 0, "Nothing is charged now."),
        (50, 3, 1, "1 top-up for $2.00"),
        (49, 3, 2, "2 top-ups for $4.00"),
        (0, 1, 1, "1 top-up for $2.00"),
    ],
)
async def test_the_review_announces_exactly_what_agreeing_charges(
    visitor, customer, link, left, cap, charges, announced
):
    await customer.spend(1000 - left)

    page = await review(visitor, link, cap=cap)
    await send(visitor, page, AGREE)
    for _ in range(charges + 1):
        await customer.collect()

    assert announced in text_of(page)
    assert customer.charged() == [200] * charges


@pytest.mark.parametrize("change", ["card", "price", "balance"])
async def test_consent_is_asked_again_if_what_was_reviewed_has_changed(
    visitor, customer, link, stripe, change
):
    page = await review(visitor, link)
    if change == "card":
        stripe.add_card(customer.id)  # Another card, which even ends in the same digits.
    elif change == "price":
        stripe.add_price("price_boost", 300)
    else:
        await customer.spend(900)

    again = await send(visitor, page, AGREE)

    assert "has changed since you looked" in text_of(again)
    assert await customer.meter.billing.top_up("acme") is None
    assert notice_of(await send(visitor, again, AGREE)).startswith("Automatic top-ups are on.")


async def test_a_program_can_tie_consent_to_the_offer_that_it_showed(customer, stripe):
    offer = await customer.meter.billing.top_up_offer("acme", "boost")
    assert (await customer.agree(offer_id=offer.offer_id)).offer_id == offer.offer_id
    stripe.add_card(customer.id)
    with pytest.raises(InvalidRequest, match="has changed since that offer"):
        await customer.agree(offer_id=offer.offer_id)


@pytest.mark.parametrize(
    ("price", "card", "cause"),
    [
        ({"unit_amount": 300}, {}, "The pack's price or size has changed"),
        ({"active": False}, {}, "The pack is no longer on sale"),
        ({}, {"outcome": "card_declined"}, "The last payment was declined"),
        ({}, {"outcome": "authentication_required"}, "Your bank wants you to confirm"),
        ({}, {"customer": None}, "is no longer saved"),
    ],
)
async def test_stopped_top_ups_name_their_real_cause(visitor, customer, link, stripe, price, card, cause):
    await customer.agree()
    stripe.objects("price")[-1].update(price)
    customer.card.update(card)
    await customer.spend(950)
    await customer.collect()
    assert cause in await part(visitor, link, "top-up")


async def test_a_top_up_that_the_bank_is_still_paying_is_not_hidden(visitor, customer, link):
    customer.card["outcome"] = "processing"
    await customer.agree()
    await customer.spend(950)
    await customer.collect()

    page = await open_page(visitor, link)

    assert "One is being paid now" in text_of(page)
    assert "still paid" in notice_of(await send(visitor, page, {"change": "stop_top_up"}))


async def test_overage_is_said_to_be_billed_only_while_it_is(visitor, customer, link):
    async def card():
        text = await part(visitor, link, "overage")
        assert ("billed as you use them" in text) == text.startswith("Overage On")
        return text

    async def limit(credits):
        return notice_of(
            await send(visitor, await open_page(visitor, link), {"change": "overage"}, limit=credits)
        )

    assert "The rest would cost $20.00." in await card()
    assert (await limit("0")).startswith("Overage is off.")
    assert (await card()).startswith("Overage Off")
    assert await limit("50") == "Your overage limit is now 50 credits a period."
    await customer.spend(1050)
    assert "At its limit You have reached your limit" in await card()
    await limit("")
    customer.wait_until(day(2, 11))
    assert "Not available You get no overage until your plan's renewal is paid." in await card()


@pytest.mark.parametrize(
    ("order", "news"),
    [
        ({"plan": "starter"}, "You are now on the Starter plan."),
        ({"pack": "boost"}, "we have added 100 credits."),
    ],
)
async def test_a_purchase_is_confirmed_only_once_it_has_arrived(visitor, newcomer, link, stripe, order, news):
    session = await go_to_checkout(visitor, link, stripe, **order)
    events = stripe.complete_checkout(session["url"])

    waiting = await words(visitor, session["success_url"])
    await newcomer.receive(*events)
    arrived = await visitor.get(session["success_url"], follow_redirects=True)

    assert waiting.startswith("Confirming your payment") and "Upgrade" not in waiting
    assert notice_of(arrived).endswith(news)
    assert notice_of(await open_page(visitor, str(arrived.url))) == ""


async def test_a_link_that_expires_during_checkout_shows_the_outcome_and_no_more(
    visitor, newcomer, link, stripe, monkeypatch
):
    session = await go_to_checkout(visitor, link, stripe, pack="boost")
    await newcomer.receive(*stripe.complete_checkout(session["url"]))

    def hours_later(hours):
        monkeypatch.setattr(links, "time", SimpleNamespace(time=lambda: time.time() + hours * 3600))

    async def status_of(address):
        return (await visitor.get(address, headers=HTML)).status_code

    hours_later(24)
    assert "we have added 100 credits" in await words(visitor, session["success_url"])
    assert "open its billing page again" in await words(visitor, session["cancel_url"])
    assert await status_of(link) == 403
    hours_later(27)
    assert await status_of(session["success_url"]) == 403
    hours_later(2)
    await revoke_links(newcomer.meter, "acme")
    assert await status_of(session["success_url"]) == 403
