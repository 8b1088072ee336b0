"""Events that Stripe really sent. They belong to others, so they are read in place, beside the repo."""

import json
from datetime import UTC, datetime
from pathlib import Path

import pytest

from stepmeter.testing.stripe import deliver, subscription_event
from tests.billing.account import Account

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "recorded" / "stripe"
STARTER = ["price_1KHkCLL14ex1CGCipzcBdnOp", "price_1IDQm5JDPojXS6LNM31hxKzp", "small-monthly"]
STARTER += ["price_1M3wjkE0b6fckueSKPgfRMSG", "price_1TZtAjJEe0yY0QKr27Tj0mDA", "price_1234"]
GROWTH = ["price_1KHkCLL14ex1CGCieIBu8V2e", "small-annual"]

pytestmark = [
    pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared/recorded/stripe is absent"),
    pytest.mark.stepmeter(plans={"starter": {"stripe_prices": STARTER}, "growth": {"stripe_prices": GROWTH}}),
]

UNCHANGED = "unchanged"
# Each recording, with the plan, the credits used and the period's start after it. Every step spends 1 first.
STORIES = [
    {
        1: ("starter", 0, 1642150469),
        # The cycle restarts, but no recording says that it was paid.
        2: ("growth", 1, 1642150469),
        3: UNCHANGED,
        4: UNCHANGED,
        5: ("free", 0, 1642152635),
    },
    {7: ("trial", 0, 1677834419)},
    {8: UNCHANGED},
    {9: UNCHANGED},
    {10: UNCHANGED},
    {11: ("starter", 0, 1779785433), 12: ("free", 0, 1779785575)},
    {13: ("starter", 0, 1762799351), 14: UNCHANGED, 15: ("growth", 2, 1762799351), 16: UNCHANGED},
    {17: ("trial", 0, 1774905677), 18: UNCHANGED},
    {19: UNCHANGED},
]


def recorded(number):
    [path] = FOLDER.glob(f"{number:02}_*.json")
    return json.loads(path.read_bytes())


def time(seconds):
    return datetime.fromtimestamp(seconds, UTC)


async def account_of(meter, books, event):
    customer = event["data"]["object"]["customer"]
    books.set_clock(time(event["created"] - 1000))
    await meter.organizations.create(customer, stripe_customer_id=customer)
    return Account(meter, books, customer)


async def test_each_recording_has_the_effect_that_the_rules_give_it(meter, books, client):
    for story in STORIES:
        account = await account_of(meter, books, recorded(min(story)))
        for number, expected in story.items():
            books.set_clock(time(recorded(number)["created"] + 1))
            await account.spend(1)
            before = await account.standing()
            await deliver(meter, client, recorded(number))
            plan, _, used, start = after = await account.standing()
            assert (UNCHANGED if after == before else (plan, used, start.timestamp())) == expected, number
            assert (await account.quota.status()).extra_remaining == 0
    assert await meter.billing.unresolved() == []

    # 16 paid for the year that 15 switched to.
    yearly = Account(meter, books, recorded(16)["data"]["object"]["customer"])
    assert await yearly.standing(time(1765391352)) == ("growth", 5000, 0, time(1765391351))


async def test_the_paid_renewal_refills_and_the_failed_one_does_not(meter, books, client):
    cases = [
        (6, STARTER[1], "sub_JsuPyCPhXWfZar", 1639966880, 1642645280, (0, time(1642645280))),
        (20, "price_1234", "sub_1234", 1742755506, 1745433906, (5, time(1742755506))),
    ]
    for number, price, subscription, anchor, renews_at, expected in cases:
        event = recorded(number)
        account = await account_of(meter, books, event)
        details = {"price": price, "subscription": subscription, "anchor": anchor, "at": anchor}
        await account.receive(subscription_event(customer=account.organization, **details))
        books.set_clock(time(renews_at + 7200))
        await account.spend(5)
        await deliver(meter, client, event)
        assert (await account.standing())[2:] == expected, number


async def test_the_recorded_payment_buys_a_pack_and_the_recorded_refund_takes_it_back(meter, books):
    purchase, refund = recorded(9), recorded(10)
    payment = refund["data"]["object"]["payment_intent"]
    purchase["data"]["object"] |= {"metadata": {"pack": "boost"}, "payment_intent": payment}
    account = await account_of(meter, books, purchase)
    for event, left in [(purchase, 1000), (refund, 0)]:
        await account.receive(event)
        assert (await account.quota.status()).extra_remaining == left
