"""In background work, each job and each organization fails alone, and the log says so."""

import asyncio
import uuid
from datetime import UTC, datetime, timedelta

import pytest
from temporalio.client import Client

from stepmeter import DatabaseUnavailable, QuotaExceeded
from stepmeter.db import plan_edits, rejections, roll_up
from stepmeter.ledger import alerts
from stepmeter.ledger.attempt import Attempt, Caller, Failed
from tests.books import spend
from tests.db.locks import locked
from tests.jobs import Ask, Job
from tests.ledger.steps import admit, take_step

ALERTS = {"workflow": "Alerted", "task_queue": "nobody", "thresholds": [50]}


@pytest.fixture
async def client(stepmeter_temporal):
    return await Client.connect(stepmeter_temporal.address)


@pytest.mark.stepmeter(database_timeout_seconds=2, alerts=ALERTS)
async def test_the_sweep_finishes_around_a_locked_organization(meter, client, stepmeter_env, caplog):
    for name in ["acme"] * 45 + ["globex"] * 2:
        await take_step(meter, name, run_id=uuid.uuid4().hex)
    await spend(meter, 60, "globex")

    with locked(stepmeter_env, "acme"):
        report = await meter.sweep(client)

    assert (report.committed_steps, report.pending_steps, report.dispatched_alerts) == (2, 45, 1)
    # Only the runs that were tried together with the first have waited.
    assert 1 <= caplog.text.count('of ["acme"]') <= 20
    assert ((await meter.sweep(client)).committed_steps, await meter.audit()) == (45, [])


@pytest.mark.stepmeter(alerts=ALERTS)
async def test_a_job_that_fails_does_not_stop_the_later_ones(meter, client, monkeypatch, caplog):
    monkeypatch.setattr(roll_up, "_FOLD", "SELECT 1 / 0")
    await spend(meter, 60)

    assert (await meter.sweep(client)).dispatched_alerts == 1
    assert "Could not roll up usage" in caplog.text


@pytest.mark.stepmeter(alerts=ALERTS)
async def test_an_alert_that_fails_does_not_hold_back_the_next(meter, client, books, caplog):
    for name in ("acme", "globex"):
        await spend(meter, 60, name)
    books.sql("ALTER TABLE stepmeter.alerts ADD CHECK (organization_id <> 'acme' OR dispatched_at IS NULL)")

    assert await alerts.dispatch(meter._store, client) == 1
    assert 'Could not send an alert of "acme"' in caplog.text


async def test_an_entry_that_is_rejected_is_set_aside_and_charged_once_it_fits(meter, runner, books, caplog):
    books.sql("ALTER TABLE stepmeter.journal ADD CONSTRAINT odd CHECK (user_id IS DISTINCT FROM 'ann')")

    await asyncio.gather(*(runner.run(Ask, Job(payer={"user_id": user})) for user in ("ann", "bob")))
    await runner.run(Ask, Job())
    await meter.sweep(runner.client)

    [found] = await meter.audit()
    assert (found.organization_id, '"odd"' in found.problem, books.counters()) == ("acme", True, (2, 0))
    assert "set aside" in caplog.text
    books.sql("ALTER TABLE stepmeter.journal DROP CONSTRAINT odd")
    await meter.sweep(runner.client)
    assert (books.counters(), await meter.audit()) == ((3, 0), [])
    assert {row["user_id"] for row in books.rows()} == {"ann", "bob", None}


@pytest.mark.parametrize(
    "limit",
    [
        pytest.param(name, marks=pytest.mark.stepmeter(plans={"free": plan}))
        for name, plan in {
            "organization": {"credits": 2, "concurrent_calls": 1},
            "cap": {"credits": 100, "caps": [{"credits": 2, "per": "day"}]},
        }.items()
    ],
)
async def test_entries_that_are_set_aside_still_count_against_a_limit(meter, client, books, limit):
    books.sql("ALTER TABLE stepmeter.journal ADD CONSTRAINT odd CHECK (organization_id <> 'acme')")
    ledger = meter._ledger()

    for _ in range(2):
        assert (await take_step(ledger)).unrecorded
    with pytest.raises(QuotaExceeded) as refused:
        await admit(ledger)

    assert refused.value.budget == limit
    await meter._background.drain(30)
    books.sql("ALTER TABLE stepmeter.journal DROP CONSTRAINT odd")
    await meter.sweep(client)
    assert (sum(books.counters()), books.holds(), await meter.audit()) == (2, [], [])


@pytest.mark.stepmeter(database_timeout_seconds=2)
async def test_the_rejected_entries_of_a_locked_organization_are_waited_for_once(
    meter, books, stepmeter_env, caplog
):
    books.sql("ALTER TABLE stepmeter.journal ADD CONSTRAINT odd CHECK (false)")
    ledger = meter._ledger()
    for name in ("acme", "acme", "acme", "globex"):
        await take_step(ledger, name)
        await ledger.journal.late.catch_up(name)
    await meter._background.drain(30)
    books.sql("ALTER TABLE stepmeter.journal DROP CONSTRAINT odd")

    with locked(stepmeter_env, "acme"):
        await rejections.retry(meter._store.database)

    assert caplog.text.count("Could not charge the rejected step") == 1
    assert "globex" in [each["organization_id"] for each in books.journal()]
    await rejections.retry(meter._store.database)


@pytest.mark.stepmeter(enforcement="strict")
async def test_a_failed_call_ends_although_postgresql_rejects_the_release_of_its_hold(meter, books, caplog):
    books.sql(
        "CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE check_violation; END';"
        "CREATE TRIGGER fail BEFORE DELETE ON stepmeter.holds FOR EACH ROW EXECUTE FUNCTION fail()"
    )
    ledger, error = meter._ledger(), ConnectionError()
    attempt = Attempt(ledger.guard, await admit(ledger), Caller())

    released = await asyncio.wait_for(asyncio.wrap_future(attempt.end_soon(Failed(error))), 30)

    assert (released.error, "Could not free the hold" in caplog.text) == (error, True)
    books.sql("DROP FUNCTION fail CASCADE; DELETE FROM stepmeter.holds")


async def test_an_entry_whose_commit_is_rejected_leaves_the_rest_of_its_run(meter, client, books, caplog):
    books.sql("ALTER TABLE stepmeter.usage_rows ADD CHECK (organization_id <> 'acme')")
    for name in ("globex", "acme", "globex"):
        await take_step(meter, name)

    report = await meter.sweep(client)

    assert (report.committed_steps, report.pending_steps, books.counters()) == (2, 1, (2, 1))
    assert ("Could not commit the step" in caplog.text, await meter.audit()) == (True, [])


@pytest.mark.stepmeter(plans={"free": {"credits": 2}})
async def test_nothing_is_admitted_behind_an_answer_while_the_disk_is_full(meter, books):
    books.fill_the_disk()
    ledger = meter._ledger()

    assert (await take_step(ledger)).unrecorded
    with pytest.raises(DatabaseUnavailable):
        await admit(ledger)

    books.free_the_disk()
    await take_step(ledger)
    with pytest.raises(QuotaExceeded):
        await admit(ledger)


async def expired_grants(meter, books, counts):
    """Gives each organization some grants, in this order, and moves the clock past their expiry."""
    soon = datetime.now(UTC) + timedelta(hours=1)
    for name, count in counts.items():
        await meter.organizations.create(name)
        for _ in range(count):
            await meter.quota(name).grant(5, reason="Welcome", expires_at=soon)
    books.set_clock(soon + timedelta(minutes=1))


def with_an_expiry(books):
    rows = books.sql(
        "SELECT DISTINCT organization_id FROM stepmeter.entries WHERE kind = 'expiry' ORDER BY 1"
    )
    return [row["organization_id"] for row in rows]


@pytest.mark.parametrize("trouble", ["its row is locked", "its grants are locked", "it is rejected"])
async def test_the_others_expiries_are_booked_around_one_organization(
    meter, client, books, stepmeter_env, trouble
):
    await expired_grants(meter, books, {"acme": 51, "globex": 1, "initech": 1})
    allowed = "organization_id <> 'acme'" if trouble == "it is rejected" else "true"
    books.sql(f"ALTER TABLE stepmeter.entries ADD CONSTRAINT odd CHECK ({allowed}) NOT VALID")

    with locked(stepmeter_env, "acme" if trouble == "its row is locked" else "nobody") as other:
        if trouble == "its grants are locked":
            other.execute("SELECT FROM stepmeter.grants WHERE organization_id = 'acme' FOR UPDATE")
        await meter.sweep(client)
        assert with_an_expiry(books) == ["globex", "initech"]

    books.sql("ALTER TABLE stepmeter.entries DROP CONSTRAINT odd")
    await meter.sweep(client)
    assert with_an_expiry(books) == ["acme", "globex", "initech"]


@pytest.mark.parametrize("table", ["entries", "month_totals"])
async def test_a_statement_is_read_although_another_organization_keeps_its_month_open(meter, books, table):
    month = f"{datetime.now(UTC):%Y-%m}"
    await expired_grants(meter, books, {"acme": 1, "globex": 1})
    books.set_clock(datetime.now(UTC) + timedelta(days=62))
    books.sql(f"ALTER TABLE stepmeter.{table} ADD CONSTRAINT odd CHECK (organization_id <> 'acme') NOT VALID")

    statement = await meter.usage.statement(month, "globex")

    assert (statement.added, statement.is_closed) == (5, False)
    books.sql(f"ALTER TABLE stepmeter.{table} DROP CONSTRAINT odd")
    assert (await meter.usage.statement(month)).is_closed


async def test_the_statement_has_the_expiry_of_an_organization_that_is_locked(
    meter, client, books, stepmeter_env
):
    await expired_grants(meter, books, {"acme": 1, "globex": 2})
    [expiry] = books.sql(
        "SELECT to_char(max(expires_at) AT TIME ZONE 'UTC', 'YYYY-MM') AS month FROM stepmeter.grants"
    )

    with locked(stepmeter_env, "acme"):
        statement = await meter.usage.statement(expiry["month"])

    assert (statement.expired, statement.closing) == (15, 0)
    await meter.sweep(client)
    assert await meter.usage.statement(expiry["month"]) == statement


async def test_an_edited_plan_is_stored_for_all_but_an_organization_that_is_rejected(meter, books, caplog):
    for name in ("acme", "globex", "initech"):
        await meter.organizations.create(name)
    books.sql("UPDATE stepmeter.organizations SET credit_limit = 7")
    books.sql("ALTER TABLE stepmeter.organizations ADD CHECK (id <> 'globex' OR credit_limit = 7)")

    await plan_edits.follow(meter._store.database, meter._store.rules)

    limits = books.sql("SELECT credit_limit FROM stepmeter.organizations ORDER BY id")
    assert [row["credit_limit"] for row in limits] == [100, 7, 100]
    assert 'Could not store the edited plan of "globex"' in caplog.text
