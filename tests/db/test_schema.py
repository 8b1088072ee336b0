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
from stepmeter.db.schema import ROUTINES, latest_revision
from stepmeter.db.tables import metadata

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
