"""Extra credits bought through Checkout."""

import asyncio
from itertools import permutations

from stepmeter import Stepmeter
from stepmeter.testing.stripe import checkout_event, refund_event
from tests.billing.account import Account, day, paid, subscribed


def bought(change="completed", **details):
    return checkout_event(change, **{"client_reference_id": "acme", "pack": "boost", **details})


async def extra(account):
    return (await account.quota.status()).extra_remaining


async def test_a_purchase_is_granted_once_however_many_events_announce_it(acme):
    first = bought(pack=" Boost")
    await asyncio.gather(*map(acme.receive, [first, first, bought(), bought("async_payment_succeeded")]))
    assert [grant.credits for grant in await acme.quota.grants()] == [1000]

    await acme.receive(
        subscribed(), paid(day(2, 10)), bought(session="cs_2", payment_status="no_payment_required")
    )
    acme.books.set_clock(day(2, 11))
    assert await extra(acme) == 2000


async def test_a_delayed_payment_is_granted_when_it_succeeds(acme):
    await acme.receive(bought(payment_status="unpaid"), bought(session="cs_2", payment_status="unpaid"))
    await acme.receive(bought("async_payment_failed", session="cs_2", payment_status="unpaid"))
    assert await extra(acme) == 0

    await acme.receive(succeeded := bought("async_payment_succeeded"))
    latest = (await acme.quota.history())[0]
    assert (await extra(acme), latest.extra_credits, latest.reference) == (1000, 1000, succeeded["id"])


async def test_refunds_take_back_their_share_in_any_order(acme):
    for n, order in enumerate(permutations(range(3))):
        refunds = [refund_event(session=f"cs_{n}", amount=3000, amount_refunded=part) for part in (500, 2000)]
        events = [bought(session=f"cs_{n}"), *refunds]
        await acme.receive(*(events[i] for i in (*order, 1)))
        assert (await acme.quota.grants())[0].revoked == 666, order
    assert await acme.reasons() == []


async def test_a_refund_of_spent_credits_leaves_no_debt(acme, meter, configure):
    await acme.receive(bought())
    await acme.spend(100 + 800)
    await acme.quota.grant(50)
    async with Stepmeter(configure(packs={})) as without_the_pack:
        await Account(without_the_pack, acme.books).receive(refund_event(amount=900, amount_refunded=900))
    assert await extra(acme) == 50
    assert (await acme.reasons(), await meter.audit()) == ([], [])


async def test_a_pack_expires(acme):
    await acme.receive(bought(pack="month", client_reference_id=None, customer="cus_acme"))
    acme.books.set_clock(day(2, 13))
    assert await extra(acme) == 500
    acme.books.set_clock(day(2, 15))
    assert await extra(acme) == 0


async def test_a_purchase_waits_for_its_organization_and_its_pack(acme, meter, configure):
    await acme.receive(bought(pack="mega", client_reference_id="new"))
    await meter.organizations.create("new")
    [reason] = await acme.reasons()
    assert reason.startswith('No pack is named "mega"')

    async with Stepmeter(configure(packs={"mega": {"credits": 9000}})) as restarted:
        assert await restarted.billing.retry() == 1
    assert await extra(Account(meter, acme.books, "new")) == 9000


async def test_a_purchase_does_not_move_with_its_customer(acme, meter):
    await acme.receive(purchase := bought(client_reference_id=None, customer="cus_acme"))
    await meter.organizations.set_stripe_customer("acme", None)
    await meter.organizations.create("other", stripe_customer_id="cus_acme")
    await acme.receive(purchase)
    assert (await extra(acme), await extra(Account(meter, acme.books, "other"))) == (1000, 0)


async def test_a_purchase_that_cannot_be_granted_is_listed(acme):
    await acme.receive(bought(client_reference_id=None), bought(session="cs_2", subscription="sub_acme"))
    with_subscription, anonymous = await acme.reasons()
    assert "Sell packs in payment mode" in with_subscription
    assert "names no organization and no customer" in anonymous
    assert await extra(acme) == 0


async def test_a_pack_knows_its_price_and_its_payment(acme):
    await acme.receive(event := bought())

    [grant], session = await acme.quota.grants(), event["data"]["object"]
    assert (grant.amount * 100, grant.currency) == (session["amount_total"], "usd")
    assert grant.stripe_payment_id == session["payment_intent"]
