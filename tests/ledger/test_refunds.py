"""An operator's refunds. The plan has 3 credits, and starts on 10 January 2027."""

import asyncio
from datetime import timedelta

import pytest

from stepmeter import InvalidRequest, OrganizationNotFound, UsageRequest
from stepmeter.db import refunds
from stepmeter.records import Refund
from tests.billing.account import day
from tests.books import spend
from tests.ledger.runs import Run

pytestmark = pytest.mark.stepmeter(plans={"free": {"credits": 3}})


@pytest.fixture
async def quota(meter, books):
    """Every test must leave books that the audit accepts."""
    books.set_clock(day(1, 10))
    await meter.organizations.create("acme")
    yield meter.quota("acme")
    assert await meter.audit() == []


async def refund(meter, workflow_id="ticket", **options):
    return await meter.usage.refund("acme", workflow_id=workflow_id, reason="Sorry", **options)


async def test_two_refunds_at_once_give_a_run_back_once_with_its_grant_and_its_budget(meter, quota):
    await quota.grant(2)
    await quota.set_user_budget(5, user_id="ann")
    assert await Run(meter, user="ann").complete(6) == 5

    both = await asyncio.gather(refund(meter), refund(meter))

    status = await quota.status()
    assert sorted(each.credits for each in both) == [0, 5]
    assert (status.remaining, status.extra_remaining, status.used, status.refunded) == (5, 2, 0, 5)
    assert [budget.used for budget in await quota.user_budgets()] == [0]
    assert await Run(meter, "again", user="ann").complete(6) == 5


async def test_a_refund_covers_pending_and_compacted_steps_and_a_repeat_only_what_is_new(meter, quota, books):
    run = Run(meter, budgets={"scope": 2})
    await run.complete()
    books.sql("SELECT stepmeter.compact('infinity', 10)")
    assert await run.call(2) == 1

    assert (await refund(meter)).credits == 2
    assert await run.call(1) == 1
    assert [(await refund(meter)).credits for _ in range(2)] == [1, 0]
    assert sum(row["credits"] for row in books.rows()) == 3


async def test_only_the_outermost_workflow_is_refunded_with_its_children(meter, quota):
    await quota.upgrade_to_paid(1000)
    first, second = Run(meter), Run(meter)
    await first.complete(credits=1)
    await second.call(credits=2)
    await Run(meter, "child", root=first).complete(credits=4)
    await Run(meter, "grandchild", root=first).call(credits=8)
    for root, credits in ((first, 16), (second, 32)):
        on_old_worker = Run(meter, "old child", root=root)
        await on_old_worker.track(await on_old_worker.admit(credits) | {"root": None})
    await Run(meter, "another ticket").complete(credits=64)

    assert (await refund(meter, "child")).credits == 4
    assert (await refund(meter, run_id=first.id)).credits == 1 + 8 + 16
    assert (await refund(meter)).credits == 2 + 32
    assert (await quota.status()).used == 64


async def test_a_refund_of_more_charges_than_fit_one_transaction_covers_them_all(meter, quota, monkeypatch):
    monkeypatch.setattr(refunds, "SLICE", 2)
    for _ in range(3):
        await Run(meter).complete()

    assert ((await refund(meter)).credits, (await quota.status()).remaining) == (3, 3)


async def test_a_charge_outside_workflows_is_refunded_by_its_key(meter, quota):
    await quota.upgrade_to_paid(1000)
    call = {"organization_id": "acme", "provider": "studio", "model": "paint"}
    batch = [UsageRequest(**call, credits=1, idempotency_key="own"), *[UsageRequest(**call, credits=2)] * 2]
    await meter.usage.track_usage_batch(batch, idempotency_key="batch")

    refunded = [await meter.usage.refund("acme", idempotency_key=key) for key in ("own", "batch", "own")]

    assert [each.credits for each in refunded] == [1, 4, 0]
    assert (await spend(meter, 1, idempotency_key="own")).is_duplicate


async def test_what_expired_sources_paid_comes_back_as_one_grant_for_30_days(meter, quota, books):
    await quota.grant(2, expires_at=day(2, 5))
    await Run(meter).complete(5)
    books.set_clock(day(2, 20))

    assert await refund(meter) == Refund(credits=5, overage_cancelled=0, granted=5, not_refunded=0)

    [given, _], status = await quota.grants(), await quota.status()
    assert (given.credits, given.expires_at - given.created_at) == (5, timedelta(days=30))
    assert (status.used, status.remaining) == (0, 3 + 5)


async def test_a_refund_leaves_no_room_in_an_ended_period_or_an_expired_grant(meter, quota, books):
    await quota.grant(2, expires_at=day(2, 5))
    slow = Run(meter, "slow")
    late = await slow.admit(credits=2)
    await Run(meter).complete(5)
    books.set_clock(day(2, 20))
    await refund(meter)

    await slow.track(late)

    assert (await quota.status()).extra_remaining == 5 - 2


async def test_a_grant_that_expired_within_the_period_is_replaced_and_no_longer_counts_as_used(
    meter, quota, books
):
    await quota.grant(2, expires_at=day(1, 15))
    await Run(meter).complete(5)
    books.set_clock(day(1, 20))

    assert (await refund(meter)).granted == 2

    status = await quota.status()
    assert (status.used, status.extra_used, status.allowance_used, status.remaining) == (0, 0, 0, 5)


@pytest.mark.parametrize("granted", [2, 10])
async def test_nothing_returns_from_a_revoked_grant(meter, quota, granted):
    grant = await quota.grant(granted)
    await Run(meter).complete(5)
    await quota.revoke(grant.id)

    assert await refund(meter) == Refund(credits=3, overage_cancelled=0, granted=0, not_refunded=2)
    assert (await quota.status()).remaining == 3


async def test_refunding_uncovered_or_unlimited_usage_only_lowers_the_counters(meter, quota, books):
    overshoot, later = Run(meter), Run(meter, "later")
    in_flight = [await run.admit() for run in (overshoot, later)]
    await spend(meter, 3)
    await overshoot.track(in_flight[0])
    await later.track(in_flight[1])

    assert (await refund(meter)).credits == 1
    assert ((await quota.status()).used, (await quota.status()).remaining) == (4, 0)

    await quota.upgrade_to_paid(-1)
    await Run(meter, "unlimited").complete(2)
    books.set_clock(day(3, 1))
    assert [(await refund(meter, each)).credits for each in ("later", "unlimited")] == [1, 2]
    assert await quota.grants() == []


async def test_a_workflow_that_cost_nothing_is_known_and_refunds_nothing(meter, quota):
    await Run(meter, "free\0one").complete(credits=0)

    assert (await refund(meter, "free\0one")).credits == 0


async def test_a_refund_that_names_nothing_of_this_organization_says_why_and_changes_nothing(
    meter, quota, books
):
    await Run(meter).complete()
    await Run(meter, "theirs", organization="globex").call()
    before = books.dump()

    for asked, problem in [
        ({"workflow_id": "unheard of"}, 'no workflow "unheard of"'),
        ({"workflow_id": "ticket", "run_id": "other"}, 'no run "other" of the workflow "ticket"'),
        ({"workflow_id": "theirs"}, "charged to another organization"),
        ({"idempotency_key": "unheard of"}, "no charge with the idempotency key"),
        ({"workflow_id": "ticket", "idempotency_key": "key"}, "Give either"),
        ({"run_id": "run"}, "Give either"),
        ({"idempotency_key": ""}, "is empty"),
        *(({"workflow_id": wrong}, "must be a workflow's id") for wrong in ("", 7, "\ud800")),
    ]:
        with pytest.raises(InvalidRequest, match=problem):
            await meter.usage.refund("acme", **asked)
    with pytest.raises(OrganizationNotFound):
        await meter.usage.refund("nobody", workflow_id="ticket")

    assert books.dump() == before


@pytest.mark.parametrize(
    ("corruption", "problem"),
    [
        ("periods SET refunded = refunded + 1", "credits refunded,"),
        ("periods SET replaced = replaced + 1", "credits refunded as a grant"),
        ("periods SET replaced_extra = 1", "extra credits refunded as a grant"),
        (
            "periods SET used = used + 1; UPDATE stepmeter.usage_rows SET credits = 2 WHERE user_id IS NULL",
            "charged",
        ),
        ("periods SET extra = extra + 1; UPDATE stepmeter.grants SET spent = spent + 1", "extra credits,"),
        ("grants SET credits = credits + 1", "credits granted"),
        ("grants SET expiry_is_booked = true", "credits left"),
        ("user_spending SET refunded = 0", "credits refunded"),
        (
            "user_spending SET credits = 9; UPDATE stepmeter.usage_rows SET credits = 9 "
            "WHERE user_id = 'ann'; UPDATE stepmeter.periods SET used = 10",
            'user "ann" is counted at 9 credits charged',
        ),
        ("workflow_spending SET credits = credits + 1", "workflow budget"),
    ],
)
async def test_the_audit_holds_each_counter_against_the_entries(meter, books, corruption, problem):
    await meter.organizations.create("acme")
    await meter.quota("acme").grant(10)
    await Run(meter, user="ann", budgets={"scope": 100}).complete(5)
    await spend(meter, 1)
    await refund(meter)
    assert await meter.audit() == []

    books.sql(f"UPDATE stepmeter.{corruption}")

    assert any(problem in each.problem for each in await meter.audit())
