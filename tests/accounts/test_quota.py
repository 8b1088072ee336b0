"""Plans, periods and extra credits."""

from datetime import UTC, datetime, timedelta

import pytest

from stepmeter import InvalidRequest, OrganizationNotFound, Settings, Stepmeter
from tests.books import spend


def days(status):
    return f"{status.period_start:%Y-%m-%d} to {status.period_end:%Y-%m-%d}"


async def test_each_plan_has_its_monthly_credits(meter):
    expected = {
        "trial": ("trial", 50),
        "free": ("free", 100),
        "starter": ("paid", 1_000),
        "growth": ("paid", 5_000),
        "business": ("paid", 20_000),
        "enterprise": ("paid", 100_000),
    }
    for plan in expected:
        await meter.organizations.create(plan, plan=plan)

    statuses = {plan: await meter.quota(plan).status() for plan in expected}

    assert {plan: (status.quota_type, status.limit) for plan, status in statuses.items()} == expected


async def test_an_upgrade_keeps_credits_already_used(meter):
    await meter.organizations.create("acme", plan="starter")
    await spend(meter, 800)
    before = await meter.quota("acme").status()

    after = await meter.quota("acme").upgrade_to_paid(plan="growth")

    assert (before.percent_used, after.percent_used) == (80, 16)
    assert (after.plan, after.used, after.remaining, after.period_end) == (
        "growth",
        800,
        4200,
        before.period_end,
    )


async def test_a_downgrade_can_leave_an_organization_over_its_limit_until_it_renews(meter, books):
    await meter.organizations.create("acme", plan="growth")
    await spend(meter, 3000)

    status = await meter.quota("acme").upgrade_to_paid(1000)
    assert (status.used, status.remaining, status.is_exceeded, status.percent_used) == (3000, 0, True, 300)

    books.set_clock(status.period_end)
    assert (await meter.quota("acme").status()).remaining == 1000


async def test_moving_between_free_trial_and_paid_starts_at_zero(meter):
    quota = meter.quota("acme")
    moves = [
        (lambda: quota.upgrade_to_paid(1000), "paid", 1000),
        (quota.downgrade_to_free, "free", 100),
        (quota.set_trial, "trial", 50),
        (lambda: quota.upgrade_to_paid(plan="growth"), "paid", 5000),
        (quota.reset, "paid", 5000),
    ]
    for move, quota_type, limit in moves:
        await spend(meter, 30)
        status = await move()
        assert (status.quota_type, status.limit, status.used) == (quota_type, limit, 0)

    assert await meter.audit() == []


async def test_repeating_a_change_refills_nothing(meter):
    quota = meter.quota("acme")
    await spend(meter, 30)
    assert (await quota.downgrade_to_free()).used == 30
    await quota.set_trial(20)
    await spend(meter, 5)

    status = await quota.set_trial(70)

    assert (status.limit, status.used) == (70, 5)


async def test_periods_are_monthly_windows_from_the_anchor_without_rollover(meter, books):
    books.set_clock("2027-01-31T09:00:00Z")
    await spend(meter, 10)
    seen = []

    for moment in (
        "2027-02-28T08:59:00Z",
        "2027-02-28T09:01:00Z",
        "2027-04-01T00:00:00Z",
        "2028-02-01T00:00:00Z",
    ):
        books.set_clock(moment)
        status = await meter.quota("acme").status()
        seen.append((days(status), status.remaining))

    assert seen == [
        ("2027-01-31 to 2027-02-28", 90),
        ("2027-02-28 to 2027-03-31", 100),
        ("2027-03-31 to 2027-04-30", 100),
        ("2028-01-31 to 2028-02-29", 100),
    ]


async def test_a_trial_never_refills(meter, books):
    await meter.organizations.create("acme", plan="trial")
    await spend(meter, 50)

    books.set_clock(datetime.now(UTC) + timedelta(days=100))

    assert (await meter.quota("acme").status()).is_exceeded


async def test_extra_credits_are_spent_last_and_survive_a_renewal(meter, books):
    await spend(meter, 90)
    quota = meter.quota("acme")
    await quota.grant(50)

    await spend(meter, 30)
    status = await quota.status()
    assert (status.used, status.extra_used, status.remaining, status.is_exceeded) == (120, 20, 30, False)

    books.set_clock(status.period_end)
    await spend(meter, 10)
    status = await quota.status()
    assert (status.used, status.extra_remaining, status.remaining) == (10, 30, 120)


async def test_the_grant_that_expires_first_is_spent_first_and_then_lapses(meter, books):
    await spend(meter, 100)
    quota, tomorrow = meter.quota("acme"), datetime.now(UTC) + timedelta(days=1)
    await quota.grant(10)
    await quota.grant(10, expires_at=tomorrow)

    await spend(meter, 4)
    assert [grant.spent for grant in await quota.grants()] == [4, 0]

    books.set_clock(tomorrow)
    assert (await quota.status()).remaining == 10


async def test_a_grant_with_a_key_is_made_once_and_can_be_revoked(meter):
    await spend(meter, 100)
    quota = meter.quota("acme")
    first, again = [await quota.grant(50, idempotency_key="goodwill") for _ in range(2)]
    await spend(meter, 20)

    revoked = await quota.revoke(first.id)

    assert (again.id, revoked.spent, revoked.revoked, (await quota.status()).remaining) == (
        first.id,
        20,
        30,
        0,
    )
    await meter.organizations.create("globex")
    with pytest.raises(InvalidRequest, match="no grant"):
        await meter.quota("globex").revoke(first.id)


async def test_the_history_gives_the_cause_of_every_change(meter):
    await spend(meter, 1)
    quota = meter.quota("acme")
    await quota.upgrade_to_paid(2500, reason="Signed the contract")
    await quota.upgrade_to_paid(2500)
    await quota.grant(10, reason="Outage")

    history = await quota.history()

    assert [(change.cause, change.limit, change.extra_credits) for change in history] == [
        ("Extra credits granted: Outage", 2500, 10),
        ("Set to paid by the operator: Signed the contract", 2500, 0),
        ("Created at its first call", 100, 0),
    ]
    assert await quota.history(before=history[0].id, limit=1) == [history[1]]


async def test_a_limit_follows_its_plan_in_the_settings_unless_set_by_hand(meter, stepmeter_env):
    for name in ("follows", "by-hand"):
        await meter.organizations.create(name, plan="starter")
    await meter.quota("by-hand").upgrade_to_paid(1234, plan="starter")

    async with Stepmeter(Settings.load(env=stepmeter_env, plans={"starter": {"credits": 2000}})) as changed:
        assert [(await changed.quota(name).status()).limit for name in ("follows", "by-hand")] == [2000, 1234]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda quota: quota.upgrade_to_paid(), "credit_limit"),
        (lambda quota: quota.upgrade_to_paid(-2), "credit_limit"),
        (lambda quota: quota.upgrade_to_paid(plan="gold"), "Unknown plan"),
        (lambda quota: quota.upgrade_to_paid(plan="free"), "not a paid plan"),
        (lambda quota: quota.set_trial(True), "whole number"),
        (lambda quota: quota.grant(0), "whole number"),
        (lambda quota: quota.grant(5, expires_at=datetime.fromisoformat("2099-01-01")), "time zone"),
        (lambda quota: quota.grant(5, expires_at=datetime(2020, 1, 1, tzinfo=UTC)), "in the past"),
    ],
)
async def test_a_wrong_change_is_named_and_changes_nothing(meter, change, cause):
    await meter.organizations.create("acme")

    with pytest.raises(InvalidRequest, match=cause):
        await change(meter.quota("acme"))

    assert len(await meter.quota("acme").history()) == 1


async def test_an_unknown_organization_has_no_quota(meter):
    for call in (meter.quota("nobody").status, meter.quota("nobody").reset):
        with pytest.raises(OrganizationNotFound, match="nobody"):
            await call()


@pytest.mark.stepmeter(plans={"starter": {"user_budget": 7}})
async def test_user_budgets_are_read_back_with_what_each_has_spent(meter):
    await meter.organizations.create("acme", plan="starter")
    quota = meter.quota("acme")
    for user, credits in (("bob", 5), (42, 0), ("ann", 9)):
        await quota.set_user_budget(credits, user_id=user)
    await spend(meter, 3, user_id="bob")

    async def page(**paging):
        return [(each.user_id, each.credits, each.used) for each in await quota.user_budgets(**paging)]

    assert await page(limit=2) == [(None, 7, None), ("42", 0, 0), ("ann", 9, 0)]
    assert await page(after="ann") == [("bob", 5, 3)]
    await quota.set_user_budget(0)
    await quota.reset()
    assert await page() == [(None, 0, None), ("42", 0, 0), ("ann", 9, 0), ("bob", 5, 0)]


async def test_a_budget_change_is_in_the_history_which_forgets_the_user_on_request(meter):
    await meter.organizations.create("acme")
    quota = meter.quota("acme")
    await quota.set_user_budget(1000, user_id="bob", reason="ticket 7")
    await quota.set_user_budget(None, user_id="bobby")
    await quota.set_user_budget(3)

    await meter.organizations.forget_user("acme", "bob")

    assert [change.cause for change in await quota.history(limit=3)] == [
        "Each user's budget was set to 3 by the operator",
        'The budget of the user "bobby" was lifted by the operator',
        "The budget of a user was set to 1,000 by the operator: ticket 7",
    ]


async def test_an_organization_has_a_display_name(meter, books):
    def names():
        return [row["name"] for row in books.sql("SELECT name FROM stepmeter.organizations")]

    await meter.organizations.create(7, name=" Acme\n& Söhne ")
    assert names() == ["Acme & Söhne"]
    for unfit in ("a\0b", "x" * 256, 5):
        with pytest.raises(InvalidRequest, match="The name"):
            await meter.organizations.set_name(7, unfit)
    await meter.organizations.set_name("7", "")
    assert names() == [None]
