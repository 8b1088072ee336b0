"""An organization that is locked holds up nobody else."""

import asyncio
import uuid

import psycopg
import pytest

from stepmeter import DatabaseUnavailable, UsageRequest
from stepmeter.db import incidents, plan_edits, schema, waiters
from tests.books import spend
from tests.db.locks import locked
from tests.jobs import Ask, Job
from tests.ledger.steps import take_step
from tests.runner import until

WAITING = """
    SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"""
NEED = {"platform_only": True, "provider": "openai", "least_credits": 1, "hold_credits": 1}


def batch_with_globex(meter, name):
    """Locks globex first, because organizations are locked in the order of their ids."""
    calls = [UsageRequest(organization_id=id, provider="a", model="b", credits=0) for id in ("globex", name)]
    return meter.usage.track_usage_batch(calls)


def park(meter, name):
    waiter, payer = (
        waiters.Waiter(uuid.uuid4().hex, name, "run", "1"),
        {"organization_id": name, "user_id": None},
    )
    return waiters.park(meter._store.database, "default", waiter, payer, NEED, 60)


CHANGES = {
    "grant": lambda meter, name: meter.quota(name).grant(1),
    "usage": lambda meter, name: spend(meter, 1, name),
    "create": lambda meter, name: meter.organizations.create(name, exist_ok=True),
    "batch": batch_with_globex,
    "park": park,
}


@pytest.mark.parametrize(("change", "count"), [*((each, 1) for each in CHANGES), ("grant", 6)])
@pytest.mark.stepmeter(database_pool_size=2, database_timeout_seconds=300)
async def test_waiters_on_locked_organizations_do_not_hold_up_another(
    meter, books, stepmeter_env, change, count
):
    names = [f"locked-{n}" for n in range(count)]
    for name in ("globex", *names):
        await meter.organizations.create(name)

    with locked(stepmeter_env, *names):
        waiting = [asyncio.create_task(CHANGES[change](meter, names[n % count])) for n in range(12)]
        await until(lambda: books.sql(WAITING))
        await meter.quota("globex").grant(5)
        assert (await take_step(meter, "globex")).is_new
        assert (await meter.quota("globex").status()).remaining == 104
        assert not any(each.done() for each in waiting)

    await asyncio.gather(*waiting)
    assert await meter.audit() == []


@pytest.mark.stepmeter(database_timeout_seconds=1)
async def test_a_change_to_a_locked_organization_fails_in_time_and_changes_nothing(meter, stepmeter_env):
    await meter.organizations.create("acme")

    with locked(stepmeter_env, "acme"), pytest.raises(DatabaseUnavailable, match="held a lock"):
        await meter.quota("acme").grant(5)

    assert await meter.quota("acme").grants() == []


async def test_a_migration_gives_up_on_a_table_that_stays_in_use(meter, books, monkeypatch):
    monkeypatch.setattr(schema, "_TABLE_LOCK_SECONDS", 0.1)
    change = "ALTER TABLE stepmeter.journal ADD more integer"
    monkeypatch.setattr(schema, "_upgrade", lambda connection: connection.exec_driver_sql(change))

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.journal")
        with pytest.raises(DatabaseUnavailable, match=r"held a lock.*nothing was changed"):
            await meter.migrate()


async def test_an_edited_plan_is_stored_a_batch_at_a_time_and_last_for_who_is_locked(
    meter, books, stepmeter_env
):
    books.sql(
        "INSERT INTO stepmeter.organizations"
        " (id, quota_type, plan, credit_limit, anchor, opens_at, created_at)"
        " SELECT n, 'free', 'free', 7, now(), now(), now() FROM generate_series(1, 1201) n"
    )
    # The rows that one transaction has locked and changed share their `xmin`.
    done = "SELECT count(*) FROM stepmeter.organizations WHERE credit_limit = 100 GROUP BY xmin::text"

    with locked(stepmeter_env, "1"):
        following = asyncio.create_task(plan_edits.follow(meter._store.database, meter._store.rules))
        await until(lambda: sum(row["count"] for row in books.sql(done)) == 1200)
    await following

    assert max(row["count"] for row in books.sql(done)) <= 500
    history = books.sql("SELECT credit_limit, count(*) FROM stepmeter.allowance_changes GROUP BY 1")
    assert history == [{"credit_limit": 100, "count": 1201}]


async def test_waiting_steps_are_woken_although_another_organization_is_being_deleted(meter, stepmeter_env):
    for name in ("acme", "globex"):
        await meter.organizations.create(name)
        await park(meter, name)

    with psycopg.connect(stepmeter_env["STEPMETER_DATABASE_URL"]) as other:
        other.execute("DELETE FROM stepmeter.organizations WHERE id = 'acme'")
        woken = await waiters.wake(meter._store.database, "default", meter._store.rules, 0, 1)

    assert [each.workflow_id for each in woken] == ["globex"]


async def test_a_locked_organizations_refusals_are_written_after_the_others(meter, books):
    for name in ("acme", "globex"):
        await meter.organizations.create(name)
    written = "SELECT organization_id, count FROM stepmeter.incidents ORDER BY id"

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations WHERE id = 'acme' FOR UPDATE")
        for name in ("acme", "globex"):
            meter._incidents.record(
                incidents.Occurrence(organization_id=name, cause="credential", message="No key")
            )
        await until(lambda: books.sql(written))
    await meter._incidents.flush()

    assert [tuple(row.values()) for row in books.sql(written)] == [("globex", 1), ("acme", 1)]


async def test_a_worker_starts_and_stores_an_edited_plan_although_an_organization_is_locked(
    meter, serve, books, stepmeter_env
):
    for name in ("acme", "globex"):
        await meter.organizations.create(name)
    books.sql("UPDATE stepmeter.organizations SET credit_limit = 7")
    stored = "SELECT id FROM stepmeter.organizations WHERE credit_limit = 100"

    with locked(stepmeter_env, "acme"):
        await (await serve()).run(Ask, Job("globex"))
        assert await until(lambda: books.sql(stored)) == [{"id": "globex"}]

    await until(lambda: len(books.sql(stored)) == 2)
