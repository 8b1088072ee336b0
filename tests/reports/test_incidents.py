"""Refusals and provider failures."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from stepmeter.ledger import incidents
from stepmeter.stats import Incident
from tests.runner import until


@pytest.fixture
async def log(meter, monkeypatch):
    monkeypatch.setattr(incidents, "time", SimpleNamespace(time=lambda: 0))
    monkeypatch.setattr(incidents, "_FLUSH_SECONDS", 0.02)
    await meter.organizations.create("acme")
    log = incidents.Incidents(meter.settings)
    yield log
    await log.flush()


def refusal(**fields):
    return Incident(**{"organization_id": "acme", "cause": "user_budget", "message": "No"} | fields)


def kept(books):
    return books.sql("SELECT user_id, run_id, count FROM stepmeter.incidents ORDER BY count, user_id")


async def test_a_flood_from_many_threads_is_counted_whole_in_a_few_rows(log, books):
    with ThreadPoolExecutor(8) as threads:
        threads.map(log.record, [refusal(user_id=f"user-{n % 500}", run_id=f"run-{n}") for n in range(3000)])
    await log.flush()

    rows = kept(books)
    assert (sum(row["count"] for row in rows), len(rows)) == (3000, 61)


async def test_odd_text_and_an_unknown_organization_cost_no_other_incident(log, books):
    log.record(refusal(organization_id="nobody"))
    log.record(refusal(user_id="a\0\ud800", workflow_id="\0\ud800", message="\0" + "é" * 9000, run_id="odd"))
    log.record(refusal(user_id="ann", run_id="plain"))
    log.record(refusal(user_id="ann", run_id="plain"))

    await until(lambda: [(row["run_id"], row["count"]) for row in kept(books)] == [("odd", 1), ("plain", 2)])


async def test_incidents_wait_out_a_failing_database(log, books):
    books.sql("CREATE SEQUENCE tries")
    books.sql("ALTER TABLE stepmeter.incidents ADD CHECK (nextval('tries') > 2)")

    log.record(refusal(user_id="ann"))

    await until(lambda: kept(books) == [{"user_id": "ann", "run_id": None, "count": 1}])
