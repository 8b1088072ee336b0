"""What hosted databases do: publish every table, and refuse work for reasons other than an outage."""

import uuid

import pytest
from psycopg.conninfo import make_conninfo

from stepmeter import ConfigurationError, DatabaseUnavailable, Settings, Stepmeter
from tests.books import spend

PUBLISH = "CREATE PUBLICATION everything FOR ALL TABLES"


async def test_a_published_database_migrates_and_every_table_can_be_changed(meter, books):
    books.sql("DROP SCHEMA stepmeter CASCADE")
    books.sql(PUBLISH)
    await meter.migrate()

    tables = [row["tablename"] for row in books.sql("SELECT tablename FROM pg_publication_tables")]
    assert {"runs", "journal", "alembic_version"} < set(tables)
    for table in tables:
        # PostgreSQL asks for a replica identity before it looks for rows.
        books.sql(f"DELETE FROM stepmeter.{table} WHERE false")


async def test_a_published_databases_runs_are_pruned_and_deleted(meter, books, metered_client, caplog):
    books.sql(PUBLISH)
    await spend(meter, 1)
    books.sql(
        "INSERT INTO stepmeter.runs (last_step_at, credits, steps, organization_id, workflow_id, run_id)"
        " SELECT now() - days * interval '1 day', 1, 1, 'acme', 'w', 'r' FROM unnest('{0,99,99}'::int[]) days"
    )

    await meter.sweep(metered_client)
    assert (len(books.sql("SELECT FROM stepmeter.runs")), caplog.messages) == (1, [])
    await meter.organizations.delete("acme")
    assert books.sql("SELECT FROM stepmeter.runs") == []


async def test_a_missing_replica_identity_is_named(meter, books):
    await spend(meter, 1)
    books.sql(PUBLISH)
    books.sql("ALTER TABLE stepmeter.runs REPLICA IDENTITY DEFAULT")

    with pytest.raises(DatabaseUnavailable, match=r'^PostgreSQL refused .*"runs".* stop publishing it'):
        await meter.organizations.delete("acme")


async def test_a_refusal_is_reported_as_what_it_is_by_statements_and_transactions(meter):
    database = meter._store.database

    async def in_transaction(statement):
        async with database.transaction() as connection:
            await connection.exec_driver_sql(statement)

    for condition, says in {
        "disk_full": "Its disk is full",
        "out_of_memory": "out of memory",
        "configuration_limit_exceeded": "raise that limit",
        "read_only_sql_transaction": "It is read-only",
        "query_canceled": "A time limit",
        "serialization_failure": "conflicted",
        "object_in_use": "SQLSTATE 55006",
        "io_error": "SQLSTATE 58030",
        "insufficient_privilege": "Grant that",
    }.items():
        for run in (database.call, in_transaction):
            with pytest.raises((DatabaseUnavailable, ConfigurationError)) as refusal:
                await run(f"DO $$ BEGIN RAISE {condition} USING MESSAGE = 'its words'; END $$")
            assert refusal.match(rf"^PostgreSQL refused \(its words\)\. .*{says}")
            assert not refusal.value.non_retryable


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ("LOGIN CONNECTION LIMIT 0", r"refused \(.*too many connections.*`database_pool_size`"),
        ("NOLOGIN", r"refused \(.*not permitted to log in.* Let the user"),
    ],
)
async def test_a_refused_connection_is_no_outage(stepmeter_env, books, options, says):
    role = f"role_{uuid.uuid4().hex}"
    books.sql(f"CREATE ROLE {role} {options} PASSWORD 'secret'")
    url = make_conninfo(stepmeter_env["STEPMETER_DATABASE_URL"], user=role, password="secret")

    async with Stepmeter(Settings.load(env={"STEPMETER_DATABASE_URL": url})) as meter:
        with pytest.raises(DatabaseUnavailable, match=says):
            await meter.organizations.create("acme")
