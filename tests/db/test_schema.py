"""Migrations."""

import asyncio
import hashlib
import importlib
import pkgutil
import re
import sys

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import create_engine

import stepmeter.db
from chaos.releases import RELEASES
from stepmeter import ConfigurationError
from stepmeter.db import chores
from stepmeter.db.schema import ROUTINES, latest_revision
from stepmeter.db.tables import metadata
from stepmeter.ledger import sweep

MIGRATE = """
import asyncio, sys
from stepmeter import Settings, Stepmeter
async def main():
    async with Stepmeter(Settings.load(env={"STEPMETER_DATABASE_URL": sys.argv[1]})) as meter:
        print("ready", flush=True)
        input()
        await meter.migrate()
asyncio.run(main())
"""


def test_the_migrations_build_the_tables_that_the_code_declares(stepmeter_env):
    for module in pkgutil.iter_modules(stepmeter.db.__path__):
        importlib.import_module(f"stepmeter.db.{module.name}")
    engine = create_engine(
        stepmeter_env["STEPMETER_DATABASE_URL"].replace("postgresql:", "postgresql+psycopg:")
    )

    def is_declared(item, name, kind, is_reflected, declaration):
        """Only the migrations have the indexes, and the tables that no statement in Python uses."""
        return kind not in ("index", "unique_constraint") and (kind != "table" or item.key in metadata.tables)

    options = {"include_schemas": True, "version_table_schema": "stepmeter", "include_object": is_declared}

    with engine.connect() as connection:
        differences = compare_metadata(MigrationContext.configure(connection, opts=options), metadata)
    engine.dispose()

    assert differences == []


def test_the_database_itself_refuses_a_second_period_grant_event_or_payment(books):
    indexes = books.sql("SELECT tablename, indexdef FROM pg_indexes WHERE indexdef LIKE 'CREATE UNIQUE %%'")

    unique = {(row["tablename"], row["indexdef"].partition("btree ")[2]) for row in indexes}

    assert unique >= {
        ("organizations", "(stripe_customer_id)"),
        ("periods", "(organization_id, quota_type, starts_at)"),
        ("grants", "(organization_id, idempotency_key)"),
        ("alerts", "(organization_id, period_id, threshold)"),
        ("credentials", "(organization_id, provider, model, pool_name) NULLS NOT DISTINCT"),
        ("stripe_events", "(event_id)"),
        ("payments", "(key)"),
        ("payments", "(stripe_id)"),
        ("payments", "(organization_id) WHERE ((kind = 'top_up'::text) AND (state = 'pending'::text))"),
        ("payments", "(organization_id, customer_id, currency, cycle, COALESCE(subscription_id, ''::text))"),
    }


def test_an_index_finds_the_rows_that_are_deleted_with_another(books):
    without_index = books.sql(
        """SELECT conrelid::regclass::text AS name FROM pg_constraint WHERE contype = 'f' AND NOT EXISTS (
            SELECT FROM pg_index WHERE indrelid = conrelid AND indkey[0] = conkey[1] AND indpred IS NULL)"""
    )

    # These two have rows only while a step waits, or while the database refuses to charge it.
    assert {row["name"] for row in without_index} == {"stepmeter.waiters", "stepmeter.rejected_entries"}


async def test_an_idle_sweep_reads_no_table_that_grows_with_the_past(meter, books):
    conditions = [*(job.condition for job in sweep._jobs(meter._store, None)), chores.STRIPE_WORK]

    with books.connection.transaction():
        books.sql("SET LOCAL enable_seqscan = off")
        plan = books.sql(f"EXPLAIN SELECT ({'), ('.join(conditions)}) FROM now() AS moment")

    scanned = set(re.findall(r"Seq Scan on (\w+)", str(plan)))
    assert scanned <= {"books", "roll_up", "rejected_entries", "holds"}
    assert "journal_pending" in str(plan)


async def test_two_migrations_at_once_both_succeed_and_stay_in_their_schema(meter, books, stepmeter_env):
    books.sql("DROP SCHEMA stepmeter CASCADE")
    books.sql("CREATE TABLE public.alembic_version AS SELECT 'the application' AS version_num")
    command = (sys.executable, "-c", MIGRATE, stepmeter_env["STEPMETER_DATABASE_URL"])
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    processes = [await asyncio.create_subprocess_exec(*command, **pipes) for _ in range(2)]
    for process in processes:
        await process.stdout.readline()

    await asyncio.gather(*(process.communicate(b"\n") for process in processes))
    await meter.migrate()

    assert [process.returncode for process in processes] == [0, 0]
    assert books.sql("SELECT * FROM stepmeter.alembic_version") == [{"version_num": latest_revision()}]
    assert books.sql("SELECT * FROM public.alembic_version") == [{"version_num": "the application"}]
    assert len(books.sql("SELECT FROM pg_tables WHERE schemaname = 'public'")) == 1


async def test_a_missing_schema_says_to_migrate(meter, books):
    books.sql("DROP SCHEMA stepmeter CASCADE")

    with pytest.raises(ConfigurationError, match="stepmeter migrate"):
        await meter.organizations.create("acme")


def test_a_routine_that_changed_since_the_last_release_comes_with_a_new_revision():
    """`migrate` leaves a database of the latest revision alone. Each release adds its digest here."""
    released = {"0003": "6a7abf3ff2a95c6d"}[RELEASES[-1].revision]
    source = "".join(path.read_text() for path in sorted(ROUTINES.glob("*.sql")))
    digest = hashlib.sha256(re.sub(r"--.*|\s", "", source).encode()).hexdigest()[:16]

    assert digest == released or latest_revision() > RELEASES[-1].revision


def test_a_migrated_database_holds_exactly_the_routines_in_the_source(books):
    source = "".join(path.read_text() for path in ROUTINES.glob("*.sql"))
    written = re.findall(r"CREATE OR REPLACE FUNCTION stepmeter\.(\w+)\(.*?\$\$(.*?)\$\$", source, re.DOTALL)

    held = books.sql("SELECT proname, prosrc FROM pg_proc WHERE pronamespace = 'stepmeter'::regnamespace")

    # The clock is a migration's alone, as tests replace it.
    assert sorted(written) == sorted(tuple(row.values()) for row in held if row["proname"] != "now")
    assert {"guard", "track", "commit_run"} < {name for name, _ in written}
