"""What an operator does outlasts whatever Stripe says afterwards."""

import pytest

from stepmeter import InvalidRequest
from tests.billing.account import START, changed, day, paid, subscribed
from tests.billing.story import Story
from tests.billing.test_packs import bought, extra


async def spend_and_reset(acme):
    await acme.spend(900)
    await acme.quota.reset()
    await acme.spend(5)


async def test_a_reset_outlasts_a_subscription_that_takes_over_and_ends(acme):
    await acme.receive(subscribed(), paid(START))
    await spend_and_reset(acme)
    larger = subscribed("price_growth", subscription="sub_2", anchor=day(1, 16), at=day(1, 16))
    acme.books.set_clock(day(1, 18))
    await acme.receive(larger)
    assert (await acme.standing())[:3] == ("growth", 5000, 0)

    await acme.receive(changed(larger, day(1, 17), "deleted"))
    assert (await acme.standing())[:3] == ("starter", 1000, 5)
    await acme.receive(paid(day(2, 10)))
    assert await acme.standing(day(2, 11)) == ("starter", 1000, 0, day(2, 10))


async def test_a_reset_during_a_takeover_also_clears_what_comes_back(acme):
    await acme.receive(subscribed(), paid(START))
    await acme.spend(900)
    await acme.receive(larger := subscribed("price_growth", subscription="sub_2", anchor=day(1, 14)))
    await spend_and_reset(acme)
    await acme.receive(changed(larger, day(1, 15), "deleted"))
    assert (await acme.standing())[:3] == ("starter", 1000, 5)


@pytest.mark.parametrize("status", ["trialing", "active"])
async def test_a_reset_outlasts_a_lapse_of_its_own_subscription(acme, status):
    await acme.receive(created := subscribed(status=status))
    await spend_and_reset(acme)
    paused = changed(created, day(1, 12), "paused")
    await acme.receive(changed(created, day(1, 11), status=status, period_end=day(2, 20)))
    assert (await acme.standing())[2] == 5
    await acme.receive(paused, changed(paused, day(1, 13), "resumed"))
    assert (await acme.standing())[2] == (0 if status == "trialing" else 5)


async def test_a_deleted_organizations_pack_is_not_granted_to_its_successor(acme, meter, stripe_api):
    seen, missed = bought(at=day(1, 12)), bought(session="cs_missed", at=day(1, 13))
    await acme.receive(seen)
    await meter.organizations.delete("acme")
    await meter.organizations.create("acme")

    stripe_api.happen(seen, missed)
    await acme.receive(seen)
    await meter.billing.reconcile()
    assert (await extra(acme), await acme.reasons()) == (0, [])
    await acme.receive(bought(session="cs_new", at=day(1, 16)))
    assert await extra(acme) == 1000


async def test_a_won_dispute_does_not_restore_what_the_operator_revoked(acme):
    story = Story("acme")
    story.buy(START)
    story.reverse(day(1, 11), "charge.dispute.closed", "lost")
    await acme.receive(*story.events)
    await acme.quota.revoke((await acme.quota.grants())[0].id)
    story.reverse(day(1, 12), "charge.dispute.closed", "won")
    await acme.receive(*story.events)
    assert await extra(acme) == 0


async def test_a_dismissed_purchase_stays_off_the_list_and_is_never_granted(acme, meter):
    await acme.receive(purchase := bought(client_reference_id="globex"), other := subscribed("price_other"))
    with pytest.raises(InvalidRequest, match="reason"):
        await meter.billing.dismiss(other["id"], reason=" ")
    with pytest.raises(InvalidRequest, match="No unresolved"):
        await meter.billing.dismiss("evt_unknown", reason="Ours")
    for event in (purchase, other, other):
        await meter.billing.dismiss(event["id"], reason="Another product")

    await meter.organizations.create("globex")
    await acme.receive(purchase, other)
    assert (await acme.reasons(), await meter.quota("globex").grants()) == ([], [])
    noted = [each.reference for each in await acme.quota.history() if "Another product" in each.cause]
    assert noted == [other["id"]]
