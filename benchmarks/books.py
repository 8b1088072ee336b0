"""A database of the harness's own, read with plain SQL so that no check rests on Stepmeter's word."""

import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import psycopg

from benchmarks.errors import expect
from stepmeter import Settings, Stepmeter
from stepmeter.core.encryption import generate_key
from stepmeter.dev.postgres import LocalPostgres

PLAN = "benchmark"
# A limit, because the guard has less to do for an unlimited plan.
PLANS = {PLAN: {"credits": 10**9}}

_CREDITS = """
    SELECT (SELECT coalesce(sum(credits), 0) FROM stepmeter.journal WHERE organization_id = %(id)s)::bigint,
        coalesce(sum(used + pending), 0)::bigint, coalesce(sum(pending), 0)::bigint,
        (SELECT coalesce(sum(credits), 0) FROM stepmeter.usage_rows WHERE organization_id = %(id)s)::bigint,
        (SELECT count(*) FROM stepmeter.holds WHERE organization_id = %(id)s)
    FROM stepmeter.periods WHERE organization_id = %(id)s
"""


class Books:
    def __init__(self, connection: psycopg.Connection[Any], url: str) -> None:
        self.connection = connection
        self.env = {
            "STEPMETER_DATABASE_URL": url,
            "STEPMETER_ENCRYPTION_KEYS": generate_key(),
            "OPENAI_API_KEY": f"sk-{uuid.uuid4().hex}",
        }

    def meter(self, enforcement: str = "soft") -> Stepmeter:
        return Stepmeter(Settings.load(env=self.env, plans=PLANS, enforcement=enforcement))

    async def new_organization(self) -> str:
        async with self.meter() as meter:
            return (await meter.organizations.create(uuid.uuid4().hex[:12], plan=PLAN)).id

    def verify(self, organization_id: str, credits: int, *, earlier: int = 0) -> int:
        """Raises unless just `credits` were charged, on top of `earlier`. Returns how many are pending."""
        [row] = self.connection.execute(_CREDITS, {"id": organization_id}).fetchall()
        journal, periods, pending, usage_rows, holds = row
        expect("Credits in the journal", journal, credits)
        expect("Credits in the periods", periods - earlier, credits)
        expect("Credits in usage rows or pending", usage_rows + pending - earlier, credits)
        expect("Holds left", holds, 0)
        return int(pending)

    def advance_clock(self, days: int) -> None:
        clock = "CREATE OR REPLACE FUNCTION stepmeter.now() RETURNS timestamptz LANGUAGE sql RETURN"
        self.connection.execute(f"{clock} clock_timestamp() + interval '{days} days'".encode())

    def deadlocks(self) -> int:
        """A connection reports its own when it closes, at the latest."""
        statement = "SELECT deadlocks FROM pg_stat_database WHERE datname = current_database()"
        return int(self.connection.execute(statement).fetchall()[0][0])


@asynccontextmanager
async def new_books(postgres: LocalPostgres, *, migrated: bool = True) -> AsyncIterator[Books]:
    """A database that lasts for the block."""
    name = f"benchmark_{uuid.uuid4().hex}"
    with psycopg.connect(postgres.url, autocommit=True) as server:
        server.execute(f"CREATE DATABASE {name}".encode())
        try:
            with psycopg.connect(postgres.url_for(name), autocommit=True) as connection:
                books = Books(connection, postgres.url_for(name))
                if migrated:
                    async with books.meter() as meter:
                        await meter.migrate()
                yield books
        finally:
            server.execute(f"DROP DATABASE {name} WITH (FORCE)".encode())
