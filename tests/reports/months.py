"""Dates, prices and readers for the tests of the books' reports."""

import csv
import io
from datetime import UTC, datetime
from decimal import Decimal

import pytest

THREE_CREDITS = pytest.mark.stepmeter(plans={"free": {"credits": 3}})
FIVE_DOLLARS = {"amount": Decimal(5), "currency": "usd"}


def day(month, number):
    return datetime(2027, month, number, tzinfo=UTC)


def figures(statement):
    """Opening, added, used, expired, revoked and closing, which must add up."""
    s = statement
    assert s.opening + s.added - s.used - s.expired - s.revoked == s.closing
    return s.opening, s.added, s.used, s.expired, s.revoked, s.closing


def parsed(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


async def read_csv(chunks):
    return parsed("".join([chunk async for chunk in chunks]))


async def rows_read(meter, read):
    """How many rows of Stepmeter's tables and indexes `read(connection)` looks at."""
    count = """
        SELECT sum(pg_stat_get_xact_tuples_returned(oid) + pg_stat_get_xact_tuples_fetched(oid))
        FROM pg_class WHERE relnamespace = 'stepmeter'::regnamespace"""
    async with meter._store.database.transaction(snapshot=True) as connection:
        before = (await connection.exec_driver_sql(count)).scalar()
        await read(connection)
        return (await connection.exec_driver_sql(count)).scalar() - before
