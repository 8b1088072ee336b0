"""No setting of the server, the database or the role changes a result."""

import asyncio
import uuid
from datetime import UTC, datetime, timedelta

import psycopg
import pytest

from stepmeter import ConfigurationError, DatabaseUnavailable, QuotaExceeded, Settings, Stepmeter
from tests.books import spend
from tests.jobs import Ask, Job
from tests.ledger.steps import admit, take_step
from tests.runner import until

ODD = {
    "default_transaction_isolation": "serializable",
    "TimeZone": "Pacific/Kiritimati",
    "DateStyle": "German, DMY",
    "IntervalStyle": "sql_standard",
    "search_path": "",
    "bytea_output": "escape",
    "client_encoding": "LATIN1",
    "extra_float_digits": "-15",
    "standard_conforming_strings": "off",
    "array_nulls": "off",
    "transform_null_equals": "on",
    "quote_all_identifiers": "on",
    "plpgsql.extra_errors": "all",
    "plpgsql.variable_conflict": "use_column",
    "synchronous_commit": "off",
}


def alter(books, name, value):
    books.sql(f"ALTER DATABASE {books.connection.info.dbname} SET {name} = '{value}'")


@pytest.mark.parametrize("isolation", ["repeatable read", "serializable"])
@pytest.mark.stepmeter(enforcement="strict", plans={"free": {"credits": 4}})
async def test_a_strict_limit_holds_under_any_default_isolation(stepmeter_settings, books, isolation):
    alter(books, "default_transaction_isolation", isolation)
    meters = [Stepmeter(stepmeter_settings) for _ in range(10)]
    await meters[0].organizations.create("acme")

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        asked = asyncio.gather(*(admit(meter) for meter in meters * 2), return_exceptions=True)
        await until(lambda: len(books.sql("SELECT DISTINCT pid FROM pg_locks WHERE NOT granted")) == 10)
    kinds = [type(outcome).__name__ for outcome in await asked]
    await asyncio.gather(*(meter.aclose() for meter in meters))

    assert sorted(kinds) == ["Admission"] * 4 + ["QuotaExceeded"] * 16


@pytest.mark.stepmeter(enforcement="strict", plans={"free": {"credits": 2}})
async def test_odd_settings_change_nothing(meter, serve, books):
    books.sql("DROP SCHEMA stepmeter CASCADE")
    for name, value in ODD.items():
        alter(books, name, value)
    await meter.migrate()
    books.set_clock("2027-01-31T23:30:00+00:00")
    runner, name, expiry = await serve(), "Zoë's \\ 🦄", datetime(2027, 2, 3, tzinfo=UTC)
    await meter.organizations.create(name)
    await meter.credentials(name).set_key("anthropic", "sk-" + "k" * 30, check=False)
    assert (await meter.quota(name).grant(2, expires_at=expiry, reason=name)).expires_at == expiry

    await runner.run(Ask, Job(name, steps=3, payer={"source_id": "Résumé", "user_id": name}))
    await runner.run(Ask, Job(name, options={"model": "anthropic:claude-haiku-5-5"}))
    await spend(meter, 1, name)
    refusal = await runner.fails(QuotaExceeded, Ask, Job(name))
    await meter.sweep(runner.client)

    assert refusal.renews_at.strftime("%F %R") == "2027-02-28 23:30"
    status, stats = await meter.quota(name).status(), await meter.usage.stats_by_period(name, days=1)
    assert (status.used, status.extra_used, stats.totals.credits, await meter.audit()) == (4, 2, 4, [])
    assert status.period_end - status.period_start == timedelta(days=28)
    assert "2027-01-31T23:3" in (csv := "".join([chunk async for chunk in meter.usage.export_csv(name)]))
    assert "Résumé" in csv


@pytest.mark.parametrize(("default", "used"), [("off", "on"), ("remote_apply", "remote_apply")])
async def test_a_charge_waits_for_the_disk_whatever_the_default(meter, books, default, used):
    alter(books, "synchronous_commit", default)
    books.sql("ALTER TABLE stepmeter.journal ADD waited text DEFAULT current_setting('synchronous_commit')")

    await take_step(meter)
    await spend(meter, 1)

    assert [entry["waited"] for entry in books.journal()] == [used, used]


@pytest.mark.parametrize("theirs", ["0", "7500ms", "2h"])
async def test_the_stricter_of_the_operators_time_limit_and_ours_stands(meter, books, theirs):
    ours = {"lock_timeout": "10s", "statement_timeout": "30s", "idle_in_transaction_session_timeout": "30s"}
    await meter.organizations.create("acme")
    for name in ours:
        alter(books, name, theirs)
    await meter.aclose()

    async with meter._store.organization("acme", lock=True) as (connection, _):
        limits = {name: (await connection.exec_driver_sql(f"SHOW {name}")).scalar() for name in ours}

    assert limits == (dict.fromkeys(ours, theirs) if theirs == "7500ms" else ours)


@pytest.mark.stepmeter(database_timeout_seconds=300)
async def test_an_operators_lock_timeout_fails_a_change_that_waits_but_no_step(meter, books):
    await meter.organizations.create("acme")
    alter(books, "lock_timeout", "200ms")
    await meter.aclose()

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        step = asyncio.create_task(take_step(meter))
        with pytest.raises(DatabaseUnavailable, match="held a lock"):
            await meter.quota("acme").grant(5)
    await step

    assert (await meter.quota("acme").status()).remaining == 99


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
async def test_a_database_that_cannot_hold_all_text_is_refused(stepmeter_postgres, stepmeter_env, encoding):
    name = f"test_{uuid.uuid4().hex}"
    with psycopg.connect(stepmeter_postgres.url, autocommit=True) as server:
        server.execute(f"CREATE DATABASE {name} ENCODING {encoding} LOCALE 'C' TEMPLATE template0")
    env = stepmeter_env | {"STEPMETER_DATABASE_URL": stepmeter_postgres.url_for(name)}

    async with Stepmeter(Settings.load(env=env)) as meter:
        for attempt in (meter.migrate, lambda: admit(meter), lambda: spend(meter, 1)):
            with pytest.raises(ConfigurationError, match=f"{encoding}.*createdb --encoding=UTF8"):
                await attempt()


async def test_a_database_without_foreign_keys_is_refused(meter, books):
    alter(books, "session_replication_role", "replica")

    with pytest.raises(ConfigurationError, match="session_replication_role"):
        await meter.migrate()


async def test_a_read_only_database_admits_nothing_but_returns_kept_answers(meter, books):
    answered = await take_step(meter)
    alter(books, "default_transaction_read_only", "on")
    await meter.aclose()

    assert (await admit(meter, step_key=answered.step_key)).answer.content == answered.answer.content
    with pytest.raises(DatabaseUnavailable, match="read-only"):
        await admit(meter)


async def test_a_role_that_may_not_write_admits_nothing(meter, books, stepmeter_env):
    await meter.organizations.create("acme")
    role, url = f"reader_{uuid.uuid4().hex}", stepmeter_env["STEPMETER_DATABASE_URL"]
    books.sql(f"CREATE ROLE {role} LOGIN PASSWORD 'reader' IN ROLE pg_read_all_data")
    url = f"postgresql://{role}:reader@{url.rpartition('@')[2]}"

    async with Stepmeter(Settings.load(env=stepmeter_env | {"STEPMETER_DATABASE_URL": url})) as reader:
        with pytest.raises(ConfigurationError, match="permission denied"):
            await admit(reader)
