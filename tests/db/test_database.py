"""Single round trips to PostgreSQL."""

import asyncio

import psycopg
import pytest

from stepmeter import DatabaseUnavailable
from tests.runner import until

BACKENDS = "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'stepmeter'"


@pytest.fixture
def call(meter):
    return meter._store.database.call


async def test_values_of_any_size_go_there_and_back(call):
    large = bytes(range(256)) * 40_000

    assert await call("SELECT %b::bytea", large) == large
    assert await call("SELECT jsonb_build_array(%s::text, %s::int, %s::text)", "🦄'", 7, None) == [
        "🦄'",
        7,
        None,
    ]
    assert await call("SELECT 1 WHERE false") is None


@pytest.mark.stepmeter(database_pool_size=3)
async def test_concurrent_calls_get_their_own_replies_from_a_bounded_pool(call, books):
    async def echo(number):
        try:
            return await call("SELECT %s::int / (%s::int - 7)", number * (number - 7), number)
        except psycopg.errors.DivisionByZero:
            return "failed"

    assert await asyncio.gather(*map(echo, range(50))) == [n if n != 7 else "failed" for n in range(50)]
    assert len(books.sql(f"SELECT {BACKENDS}")) == 3


async def test_a_failure_at_commit_is_not_taken_for_success(call, books):
    books.sql("CREATE TABLE twice (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")

    with pytest.raises(psycopg.errors.UniqueViolation):
        await call("INSERT INTO twice VALUES (1), (1) RETURNING n")


async def test_connections_that_the_server_has_ended_are_replaced(call, books):
    await asyncio.gather(*(call("SELECT pg_sleep(0.01)") for _ in range(3)))

    books.sql(f"SELECT pg_terminate_backend(pid, 10000) {BACKENDS}")

    assert await asyncio.gather(*(call("SELECT 1") for _ in range(3))) == [1, 1, 1]


@pytest.mark.stepmeter(database_timeout_seconds=1)
async def test_a_statement_that_times_out_leaves_no_server_process_waiting(call, books):
    with pytest.raises(DatabaseUnavailable, match="no reply in 1 seconds"):
        await call("SELECT pg_sleep(600)")

    assert await until(lambda: not books.sql(f"SELECT {BACKENDS}"))
