"""What a call reads does not follow its organization's past."""

import pytest

from tests.books import spend
from tests.ledger.runs import Run
from tests.past import add_past, rows_read_by

PAST = 2000
FEW = PAST // 20

EVERY_RULE = {
    "credits": 2,
    "enforcement": "strict",
    "rollover": {},
    "refills": [{"credits": 1, "every": "day", "monthly_cap": 10}],
    "caps": [
        {"credits": 1000, "per": "month"},
        {"credits": 1000, "per": "5h"},
        {"calls": 1000, "per": "1m", "each": "user"},
    ],
    "concurrent_calls": 10,
    "user_budget": 1000,
    "workflow_budget": 1000,
}
AGREE_TO_TOP_UPS = """
    INSERT INTO stepmeter.top_ups VALUES (
        'acme', 'boost', 1000, 1000, 'usd', 100, 1, 'cus', 'pm', 'visa', stepmeter.now() - interval '1 year');
    UPDATE stepmeter.organizations SET tops_up = true"""


@pytest.mark.stepmeter(plans={"free": EVERY_RULE, "starter": EVERY_RULE})
async def test_calls_and_changes_read_none_of_the_rows_that_no_longer_count(meter, books):
    await meter.organizations.create("acme")
    add_past(books, "acme", PAST)
    books.sql(AGREE_TO_TOP_UPS)
    quota, run = meter.quota("acme"), Run(meter, "ticket", user="ann", team="sales")
    works = {
        "grant": lambda: quota.grant(2, idempotency_key="welcome"),
        "team's budget": lambda: quota.set_team_budget(1000, team="sales"),
        "call past the allowance": lambda: run.complete(credits=4, attempt_id="1"),
        "refused call": lambda: run.call(credits=50, attempt_id="1"),
        "status": lambda: quota.status(user_id="ann"),
        "refund": lambda: meter.usage.refund("acme", workflow_id="ticket"),
        "usage with a key": lambda: spend(meter, 1, idempotency_key="once"),
        "page of entries": lambda: quota.entries(limit=5),
        "page of grants": lambda: quota.grants(limit=5),
        "page of history": lambda: quota.history(limit=5),
        "page of budgets": lambda: quota.user_budgets(limit=5),
        "explanation": lambda: meter.usage.explain("ticket"),
        "statistics": lambda: meter.usage.stats_by_period("acme"),
        "upgrade": lambda: quota.upgrade_to_paid(plan="starter"),
    }

    read = {name: await rows_read_by(meter, books, work()) for name, work in works.items()}

    many = {(name, table): n for name in read for table, n in read[name].items() if n > FEW}
    assert many == {}
    assert read["call past the allowance"]["grants"] > 0
    assert (await quota.entries(workflow_id="ticket", limit=10))[-1].kind == "charge"


async def test_a_call_reads_few_of_the_grants_that_are_still_unspent(meter, books):
    await meter.organizations.create("acme")
    books.sql(
        "INSERT INTO stepmeter.grants (organization_id, credits, created_at)"
        " SELECT 'acme', 1, now() FROM generate_series(1, %s)",
        PAST,
    )

    read = await rows_read_by(meter, books, Run(meter).call(credits=102))

    assert (await meter.quota("acme").status()).extra_used == 2
    assert 0 < read["grants"] <= FEW


async def test_deleting_an_organization_does_not_read_its_usage_once_for_each_period(meter, books):
    await meter.organizations.create("acme")
    add_past(books, "acme", 200)

    read = await rows_read_by(meter, books, meter.organizations.delete("acme"))

    assert books.rows() == []
    assert read["usage_rows"] <= 10 * 200


@pytest.mark.stepmeter(plans={"free": {"concurrent_calls": 1}})
async def test_a_call_that_must_wait_does_not_read_the_whole_line(meter, books):
    run = Run(meter)
    assert await run.admit(attempt_id="in flight")
    books.sql(
        "INSERT INTO stepmeter.turns (step_key, asked_at, expires_at, platform_only, organization_id,"
        " provider, model) SELECT gen_random_uuid(), now(), now() + interval '1 hour', true, 'acme',"
        " 'studio', 'paint' FROM generate_series(1, %s)",
        PAST,
    )
    books.sql("ANALYZE")

    read = await rows_read_by(meter, books, run.admit(attempt_id="newcomer"))

    assert 0 < read["turns"] <= FEW


MONTHLY_CAP = {"caps": [{"credits": 10, "per": "month"}]}


@pytest.mark.stepmeter(plans={"free": MONTHLY_CAP, "trial": MONTHLY_CAP})
async def test_the_sweep_forgets_the_caps_of_periods_that_are_long_over(meter, books, metered_client):
    books.set_clock("2027-01-10T00:00:00Z")
    await meter.organizations.create("on trial", plan="trial")
    for organization in ("acme", "on trial"):
        await Run(meter, organization=organization).complete()
    kept = []

    for moment in ("2028-01-10T00:00:00Z", "2028-04-10T00:00:00Z"):
        books.set_clock(moment)
        await meter.sweep(metered_client)
        kept.append({row["organization_id"] for row in books.sql("SELECT * FROM stepmeter.cap_windows")})

    assert kept == [{"acme", "on trial"}, {"on trial"}]
