"""A refusal names the limit that was met, and a remedy that exists for the customer."""

import pytest

from stepmeter import Settings
from stepmeter.db.decisions import Refused
from stepmeter.ledger.refusals import remedy
from tests.billing.account import PLANS, START, Account, changed, day, paid, subscribed
from tests.books import spend
from tests.limits.calls import free_plan

OVERAGE = {"price": "0.01", "currency": "usd", "limit": 500}
RATE = {"calls": 5, "per": "1m"}
SOLD = {"starter": {"stripe_prices": ["price_1"], "caps": [RATE], "concurrent_calls": 2}}
OF_RATE = {"budget": "cap", "cap": "calls per 1m each organization", "limit": 5}


@pytest.mark.parametrize(
    ("settings", "facts", "has_own_key", "expected"),
    [
        ({}, {}, False, "Upgrade the plan or add an API key."),
        ({}, {}, True, "Upgrade the plan."),
        ({}, {"plan": "enterprise", "limit": 100_000}, False, "Add an API key."),
        ({}, {"limit": 500_000}, True, "Ask for extra credits."),
        ({"plans": SOLD}, {}, True, "Ask for extra credits."),
        ({"plans": SOLD}, {"plan": "free", "limit": 100}, True, "Upgrade the plan."),
        (
            {"plans": SOLD, "packs": {"small": {"credits": 5, "stripe_price": "price_2"}}},
            {},
            True,
            "Buy credits.",
        ),
        ({"plans": SOLD}, OF_RATE | {"renews_at": "soon"}, True, "Try again later."),
        ({"plans": SOLD}, OF_RATE | {"plan": "free"}, False, "Add an API key."),
        ({"plans": SOLD}, OF_RATE | {"plan": "free", "limit": 4}, True, "Upgrade the plan."),
        ({"plans": SOLD}, {"budget": "cap", "plan": "free", "limit": 1}, True, "Upgrade the plan."),
        ({"plans": {"starter": SOLD["starter"] | {"per_seat": True}}}, {"seats": 1}, True, "Add seats."),
        *(
            ({"plans": {"starter": SOLD["starter"] | {"overage": OVERAGE}}}, facts, True, expected)
            for facts, expected in [
                ({"overage_limit": 100}, "Raise the overage limit."),
                ({"overage_limit": 0}, "Turn on overage."),
                ({"overage_limit": 500}, "Ask for extra credits."),
                ({"owes_overage": True}, "Pay the overage invoice."),
            ]
        ),
    ],
)
def test_only_a_remedy_that_exists_is_named(settings, facts, has_own_key, expected):
    usual = {"budget": "organization", "plan": "starter", "limit": 1000, "used": 1000, "held": 0, "needed": 1}
    refused = Refused(**{**usual, "renews_at": None, "is_overdue": False, **facts})
    need = {"provider": "openai", "model": "small", "platform_only": has_own_key}

    assert remedy(Settings.load(env={}, **settings), need, refused) == expected


@free_plan(caps=[{"credits": 3, "per": "week", "each": "user", "models": ["*:small"]}])
async def test_a_cap_is_named_with_when_it_has_room(acme):
    await acme.call(2, user="ann")

    assert str(await acme.refusal(user="ann", credits=2)) == (
        'User "ann" of "acme" has used 2 of a cap of 3 credits per week on *:small, and the step needs 2; '
        "it has room again at 2027-01-11 00:00:00 UTC. Upgrade the plan."
    )
    assert (await acme.refusal(user="ann", credits=4)).renews_at is None


@pytest.mark.stepmeter(plans={"enterprise": {"credits": 100_000, "overage": OVERAGE}})
async def test_the_overage_limit_is_named_when_that_is_what_was_met(acme, meter, books):
    await acme.quota.upgrade_to_paid(plan="enterprise")
    books.sql("UPDATE stepmeter.organizations SET stripe_customer_id = 'cus_1', overage_limit = 200")
    await spend(meter, 100_200)

    assert str(await acme.refusal()) == (
        'Organization "acme" has used 100,000 of 100,000 credits and has spent 200 of its overage '
        "limit of 200; they renew on 2027-02-10. Raise the overage limit."
    )


@pytest.mark.stepmeter(credit_unit={"name": "USD", "credits": 100})
@free_plan(credits=0, refills=[{"credits": 5, "every": "day"}])
async def test_a_refill_is_named_as_the_next_room_and_amounts_are_in_the_unit(acme):
    await acme.call(credits=4)

    assert str(await acme.refusal(credits=2)) == (
        'Organization "acme" has too few credits left for "openai:small", and the step needs $0.02; '
        "more come on 2027-01-11. Upgrade the plan."
    )


@pytest.mark.stepmeter(plans=PLANS)
async def test_no_renewal_is_promised_to_a_subscription_that_is_set_to_end(acme, meter, books):
    account = Account(meter, books)
    await account.receive(latest := subscribed(organization_id="acme"), paid(START))
    await spend(meter, 1000)
    changes = [
        ({"cancel_at_period_end": True}, "its plan ends on 2027-02-10"),
        ({"cancel_at": int(day(1, 25).timestamp())}, "its plan ends on 2027-01-25"),
        ({"cancel_at": int(day(3, 10).timestamp())}, "they renew on 2027-02-10"),
        ({"cancel_at": None}, "they renew on 2027-02-10"),
    ]
    for hour, (change, sentence) in enumerate(changes, start=1):
        latest = changed(latest, day(1, 10, hour))
        latest["data"]["object"] |= {"cancel_at_period_end": False} | change
        await account.receive(latest)
        assert f"1,000 of 1,000 credits; {sentence}. " in str(await acme.refusal())
