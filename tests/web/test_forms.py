"""A form counts once, says beforehand what it will do and afterwards what it did, and is never a dead end."""

import asyncio
from decimal import Decimal

import pytest

from stepmeter.web import changes, customer_link, operator_link
from tests.billing.account import Account, subscribed
from tests.books import spend
from tests.web.pages import form_of, link_of, notice_of, open_page, problems_of, send, text_of, words
from tests.web.serving import BEARER, HTML

PAGE = "/organizations/acme"


@pytest.fixture
async def acme(meter, visitor):
    await meter.organizations.create("acme", plan="starter")
    return await open_page(visitor, PAGE)


async def causes(meter):
    return [change.cause for change in await meter.quota("acme").history()][:-1]


async def test_every_form_counts_once_however_often_it_is_sent(meter, visitor, acme):
    for change, typed in [
        *(("grant", {"credits": "5"}), ("budget", {"credits": "5"}), ("team_budget", {"credits": "5"})),
        *(("name", {"name": "Acme"}), ("links", {})),
    ]:
        action, fields = form_of(acme, change=change)
        sendings = [
            visitor.post(action, data=fields | typed | {"reason": "Why"}, headers=BEARER) for _ in range(3)
        ]
        assert [reply.status_code for reply in await asyncio.gather(*sendings)] == [303] * 3

    again = await send(visitor, acme, {"change": "links"}, reason="Why")

    assert len(await causes(meter)) == 5
    assert notice_of(again).startswith("This form had already been sent, so it was not applied again.")


async def test_a_notice_is_shown_once_and_never_comes_from_the_address(visitor, acme):
    after = await send(visitor, acme, {"change": "grant"}, credits="1,000", reason="Why")

    assert notice_of(after) == "You granted 1,000 credits."
    for path in (str(after.url), f"{PAGE}?done=grant"):
        assert notice_of(await open_page(visitor, path)) == ""


async def test_a_notice_tells_what_really_happened(meter, visitor, acme):
    spent, half_spent = [await meter.quota("acme").grant(10) for _ in range(2)]
    page = await open_page(visitor, PAGE)
    await spend(meter, 1014)

    async def said(hidden, **typed):
        return notice_of(await send(visitor, page, hidden, **{"reason": "Why"} | typed))

    assert (
        await said({"grant_id": str(spent.id)}) == "Nothing was taken back, because the grant has been spent."
    )
    assert await said({"grant_id": str(half_spent.id)}) == "You took back 6 credits."
    assert "revoked already" in await said({"grant_id": str(half_spent.id)}, reason="Once more")
    assert "own budget is lifted" in await said({"change": "budget"}, user_id="ann")
    assert await said({"change": "team_budget"}, team="sales", credits="7") == (
        "The team's own budget is now 7 credits a period."
    )
    assert "sales 0 7" in await words(visitor)
    assert (await said({"change": "plan"})).startswith("Nothing was changed")


async def test_each_wrong_value_gets_its_message_and_the_rest_is_kept(meter, visitor, acme):
    page = await open_page(visitor, f"{PAGE}?span=7d")
    typed = {
        "credits": "0",
        "expires_at": "2001-01-01",
        "models": "nowhere:x",
        "first": "yes",
        "reason": "Why",
    }

    refused = await send(visitor, page, {"change": "grant"}, **typed)

    assert (refused.status_code, [*problems_of(refused)]) == (422, ["credits", "expires_at", "models"])
    assert "`" not in text_of(refused) and "Nothing was changed." in text_of(refused)
    action, kept = form_of(refused, change="grant")
    assert (action, typed.items() <= kept.items()) == (f"{PAGE}?span=7d", True)
    assert form_of(refused, change="budget")[1]["credits"] == ""
    assert problems_of(await send(visitor, page, {"change": "plan"}, limit="-5", reason="Why")) == {
        "limit": "Enter 0 or more."
    }
    await send(visitor, refused, {"change": "grant"}, credits="3", expires_at="", models="openai:*")
    [grant] = await meter.quota("acme").grants()
    assert (grant.credits, grant.first, grant.models) == (3, True, ("openai:*",))


async def test_changing_the_plan_keeps_a_custom_allowance_unless_its_loss_is_confirmed(meter, visitor, acme):
    await meter.quota("acme").upgrade_to_paid(7500, plan="growth")
    page, plan = await open_page(visitor, PAGE), {"change": "plan"}
    assert form_of(page, **plan)[1]["limit"] == "7,500"

    review = await send(visitor, page, plan, limit="", reason="Why")
    assert "from Growth with 7,500 credits (set by hand) to Growth with 5,000 credits." in text_of(review)
    assert "set by hand is dropped" in text_of(review)
    edited = await send(visitor, review, plan, plan="starter")
    assert "to Starter with 1,000 credits." in text_of(edited)
    assert (await meter.quota("acme").status()).limit == 7500

    done = await send(visitor, edited, plan)
    assert notice_of(done) == "The plan is now Starter with 1,000 credits. The period goes on."
    assert (await meter.quota("acme").status()).limit == 1000


@pytest.mark.stepmeter(plans={"starter": {"stripe_prices": ["price_starter"]}})
async def test_moving_a_subscriber_to_free_warns_of_a_new_period_and_of_stripe(meter, visitor, books):
    books.set_clock("2027-01-10T00:00:00Z")
    await meter.organizations.create("acme", stripe_customer_id="cus_acme")
    await Account(meter, books).receive(subscribed())

    review = await send(
        visitor, await open_page(visitor, PAGE), {"change": "plan"}, plan="free", reason="Why"
    )

    assert "A new period starts now" in text_of(review) and "goes on paying" in text_of(review)
    assert (await meter.quota("acme").status()).quota_type == "paid"


async def test_revoking_a_paid_grant_says_that_no_money_goes_back(meter, visitor, acme):
    await meter.quota("acme").grant(10, amount=Decimal(5), currency="usd")

    assert "paid $5.00 for this grant, and no money goes back" in await words(visitor)


async def test_the_history_shows_the_name_in_the_operators_link(meter, visitor, acme):
    page = await visitor.get(
        operator_link(meter, organization_id="acme", name="Ann Lee"), follow_redirects=True
    )

    for change in changes.CHANGES.keys() - {"revoke"}:
        action, fields = form_of(page, change=change)
        fields |= {"credits": "5", "plan": "growth", "name": "Acme", "reason": "Why"}
        reply = await visitor.post(action, data=fields)
        if change == "plan":
            await visitor.post(action, data=form_of(reply, change=change)[1])

    assert [cause.endswith(" (by Ann Lee)") for cause in await causes(meter)] == [True] * 6
    assert "Ann Lee" not in (await visitor.get(customer_link(meter, "acme"))).text


async def test_a_form_after_the_sign_in_ended_says_that_nothing_was_changed(meter, visitor, acme):
    action, fields = form_of(acme, change="links")

    reply = await visitor.post(action, data=fields | {"reason": "Why"}, headers=HTML)

    assert "Your sign-in had ended, so nothing was changed" in text_of(reply)
    assert f'name="next" type="hidden" value="{PAGE}"' in reply.text
    assert await causes(meter) == []


async def test_every_error_page_says_what_happened_and_has_a_way_on(meter, visitor, acme, monkeypatch):
    link, (action, fields) = customer_link(meter, "acme"), form_of(acme, change="links")
    stale = await visitor.post(action, data=fields | {"proof": "old"}, headers=BEARER | HTML)
    assert "Nothing was changed." in text_of(stale) and link_of(stale, "Open the page again") == PAGE
    mistyped = await open_page(visitor, f"{PAGE}?before=x", 422)
    assert link_of(mistyped, "Open the page without its filters") == PAGE
    assert link_of(await open_page(visitor, f"{link}&span=ever", 422), "Back to your usage") == link
    assert "Go back to the app that sent you here" in await words(visitor, link[:-3], 403)

    too_long = await send(visitor, acme, {"change": "links"}, reason="x" * 70_000)
    assert (too_long.status_code, link_of(too_long, "Open the page again")) == (413, PAGE)

    monkeypatch.setattr(changes, "revoke_links", None)
    broken = await send(visitor, acme, {"change": "links"}, reason="Why")
    assert (broken.status_code, "may not have been made" in text_of(broken)) == (500, True)


async def test_a_link_ends_with_its_organization(meter, visitor, acme):
    link = customer_link(meter, "acme", billing=True)

    await meter.organizations.delete("acme")
    await meter.organizations.create("acme")

    assert (await visitor.get(link)).status_code == 403
    assert (await visitor.get(customer_link(meter, "acme"))).status_code == 200


async def test_filters_survive_searches_clicks_spaces_and_capitals(meter, visitor, acme):
    await meter.organizations.set_stripe_customer("acme", "cus_Acme1")
    await spend(meter, 900)

    page = await open_page(visitor, "/?span=+7D&only=Nearly_Exhausted+&search=+CUS_acme1+")

    assert link_of(page, "acme") == f"{PAGE}?span=7d"
    assert link_of(page, "90 days") == "/?span=90d&search=CUS_acme1&only=nearly_exhausted"
    assert 'name="span" value="7d"' in page.text and 'name="only" value="nearly_exhausted"' in page.text
    page = await open_page(visitor, f"{PAGE}?span=7d&user=ann")
    assert link_of(page, "90 days") == f"{PAGE}?span=90d&user=ann#usage"
    assert 'name="span" value="7d"' in page.text
    assert "for acme" in await words(visitor, "/runs?organization_id=+ACME")
