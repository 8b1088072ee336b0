"""What a call reads does not follow its organization's past."""

from datetime import UTC, datetime
from uuid import uuid4

import pytest

from stepmeter.db import imports, incidents, payments, rebuilt_payments
from tests.books import spend
from tests.ledger.runs import Run
from tests.past import add_past, add_pending_steps, calls_made_by, rows_read_by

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
    found = rebuilt_payments.FoundPayment(
        "top_up", str(uuid4()), "acme", "cus", "pi_lost", "paid", "usd", 100, 1, "", datetime.now(UTC)
    )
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
        "check before a top-up": lambda: meter._store.run(payments.agreement, "acme", meter._store.rules),
        "top-up found in Stripe": lambda: meter._store.run(rebuilt_payments.add_top_up, found),
        "export": lambda: meter._store.run(imports.to_export, "", 10, meter._store.rules),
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


async def test_listing_the_causes_of_incidents_reads_few_of_them(meter, books):
    await meter.organizations.create("acme")
    books.sql(
        "INSERT INTO stepmeter.incidents"
        " (merge_key, organization_id, cause, message, count, first_at, last_at)"
        " SELECT gen_random_uuid(), 'acme', cause, 'No', 1, now(), now()"
        " FROM generate_series(1, %s), unnest(ARRAY['user_budget', 'credential']) cause",
        PAST,
    )

    read = await rows_read_by(meter, books, meter._store.run(incidents.causes))

    assert await meter._store.run(incidents.causes) == ["credential", "user_budget"]
    assert read["incidents"] <= FEW


async def test_deleting_an_organization_does_not_read_its_usage_once_for_each_period(meter, books):
    await meter.organizations.create("acme")
    add_past(books, "acme", 200)
    # The steps' period is made last, so that they are still there while the other periods are deleted.
    await Run(meter).call()
    add_pending_steps(books, 199)

    read = await rows_read_by(meter, books, meter.organizations.delete("acme"))

    assert books.rows() == books.journal() == []
    assert max(read["usage_rows"], read["journal"]) <= 10 * 200


COUNT_THE_LOTS = """
    ALTER FUNCTION stepmeter.within_cap RENAME TO uncounted;
    CREATE SEQUENCE lots;
    CREATE FUNCTION stepmeter.within_cap(lots stepmeter.rollovers[], terms jsonb, renewal timestamptz)
    RETURNS stepmeter.rollovers[] LANGUAGE sql
    AS $$ SELECT nextval('lots') FROM unnest(lots); SELECT stepmeter.uncounted(lots, terms, renewal) $$"""


def rolled_by(moment, books):
    """The rolled credits that are left at a moment, and how many lots were compared with the cap for that."""
    books.set_clock(moment)
    books.sql(COUNT_THE_LOTS)
    [left] = books.sql(
        """SELECT sum(credits - forfeited) AS credits FROM stepmeter.organizations o,
        jsonb_populate_record(NULL::stepmeter.unrolled_period, o.unrolled_period) last,
        unnest(stepmeter.rollovers_at(o, last, stepmeter.period_at(o, stepmeter.now()), NULL))
        WHERE coalesce(expires_at, 'infinity') > stepmeter.now()"""
    )
    return left["credits"], books.sql("SELECT last_value FROM lots")[0]["last_value"]


@pytest.mark.parametrize(
    "rolled",
    [
        pytest.param(rolled, marks=pytest.mark.stepmeter(plans={"free": {"credits": 10, "rollover": terms}}))
        for terms, rolled in [({"cap": 25}, 25), ({"cap": 10**6}, 2400), ({"cap": 25, "months": 3}, 25)]
    ],
)
async def test_idle_months_are_each_compared_with_the_rollovers_cap_only_a_few_times(meter, books, rolled):
    books.set_clock("2027-01-10T00:00:00Z")
    await meter.organizations.create("acme")

    left, compared = rolled_by("2047-01-11T00:00:00Z", books)

    assert left == rolled
    assert 240 <= compared <= 5 * 240


def with_later_cap(cap):
    later = {"credits": 10, "rollover": {"cap": cap, "months": 3}}
    return pytest.mark.stepmeter(plans={"free": {"credits": 10, "rollover": {}}, "starter": later})


@pytest.mark.parametrize(
    "rolled",
    [pytest.param(left, marks=with_later_cap(cap)) for cap, left in [(25, 25), (500, 500), (10**6, 1230)]],
)
async def test_credits_that_never_expire_are_compared_with_a_later_cap_only_a_few_times(meter, books, rolled):
    books.set_clock("2017-01-10T00:00:00Z")
    await meter.organizations.create("acme")
    books.set_clock("2027-01-11T00:00:00Z")
    await meter.quota("acme").upgrade_to_paid(plan="starter")

    left, compared = rolled_by("2047-01-12T00:00:00Z", books)

    assert left == rolled
    assert 240 <= compared <= 6 * 240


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


ONE_CALL_EACH = [{"calls": 1, "per": per, "each": "user"} for per in ("1m", "5h")]
# The last step is that of a user who has made no call yet.
STEPS_OF_USERS = """
    FROM generate_series(1, %(steps)s + 1) n,
    CAST(CASE WHEN n > %(steps)s THEN 'new' ELSE mod(n, %(users)s)::text END AS text) AS user_id"""
WAITING = {
    "turn_refusal": (
        f"""INSERT INTO stepmeter.turns (step_key, asked_at, expires_at, platform_only, organization_id,
        user_id, provider, model) SELECT md5(user_id || '/' || n)::uuid, now() + n * interval '1 ms',
        now() + interval '1 hour', true, 'acme', user_id, 'studio', 'paint' {STEPS_OF_USERS}""",
        "SELECT stepmeter.look_at_line('acme', 'default', '{}', %s::jsonb, 60)",
        "SELECT user_id FROM stepmeter.turns WHERE is_called",
    ),
    "passes_plan": (
        f"""INSERT INTO stepmeter.waiters SELECT md5(user_id || '/' || n)::uuid, 'acme', user_id,
        '{{"provider": "studio", "model": "paint", "platform_only": true, "least_credits": 0}}', 'default',
        'ticket', 'run', n, now() + n * interval '1 ms', now() + interval '1 hour' {STEPS_OF_USERS}""",
        "SELECT stepmeter.wake('default', %s::jsonb, 0, 100)",
        "SELECT user_id FROM stepmeter.waiters WHERE woken_at IS NOT NULL",
    ),
}


@pytest.mark.stepmeter(plans={"free": {"caps": ONE_CALL_EACH}})
@pytest.mark.parametrize("check", WAITING)
@pytest.mark.parametrize("users", [3, PAST])
async def test_waiting_steps_that_are_alike_are_checked_once_and_hold_up_no_other(meter, books, check, users):
    add_steps, look, chosen = WAITING[check]
    books.set_clock("2027-01-10T00:00:00Z")
    await Run(meter, user="0").complete(attempt_id="1")
    books.sql(
        "INSERT INTO stepmeter.cap_windows (opens_at, closes_at, used, organization_id, user_id, cap)"
        " SELECT opens_at, closes_at, used, organization_id, n, cap"
        " FROM stepmeter.cap_windows, generate_series(1, %s) n",
        users,
    )
    books.connection.execute(add_steps, {"steps": PAST, "users": users})

    calls = calls_made_by(books, check, look, meter._store.rules)

    assert (calls, books.sql(chosen)) == (users + 1, [{"user_id": "new"}])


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
