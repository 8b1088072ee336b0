"""Refusals and provider failures."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from unittest.mock import ANY

import pytest
from temporalio.client import WorkflowFailureError

from stepmeter.db.incidents import Occurrence
from stepmeter.ledger import incidents
from stepmeter.testing import Failure
from tests.jobs import Ask, Job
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
    return Occurrence(**{"organization_id": "acme", "cause": "user_budget", "message": "No"} | fields)


def kept(books):
    return books.sql("SELECT user_id, run_id, count FROM stepmeter.incidents ORDER BY count, user_id")


async def test_a_flood_from_many_threads_is_counted_whole_in_a_few_rows(log, books):
    with ThreadPoolExecutor(8) as threads:
        threads.map(log.record, [refusal(user_id=f"user-{n % 500}", run_id=f"run-{n}") for n in range(3000)])
    await log.flush()

    rows = kept(books)
    assert (sum(row["count"] for row in rows), len(rows)) == (3000, 61)
    assert books.sql("SELECT FROM stepmeter.incidents WHERE is_merged <> (count > 1)") == []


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


async def test_a_refused_and_a_failed_run_are_listed_found_and_forgotten(meter, runner, stand_in, books):
    await meter.organizations.create("acme")
    await meter.quota("acme").set_user_budget(1, user_id="ann")
    stand_in.script(Failure(400), "Hello")
    for name, job in [
        ("failed", Job(payer={"user_id": "bob"})),
        ("refused", Job(payer={"user_id": "ann"}, steps=2)),
    ]:
        with pytest.raises(WorkflowFailureError):
            await runner.run(Ask, job, id=f"{name}-{runner.task_queue}")
    await until(lambda: len(kept(books)) == 2)

    found = {each.user_id: (each.cause, each.workflow_id) for each in await meter.usage.incidents("acme")}
    [refused] = await meter.usage.incidents(workflow_id=f"refused-{runner.task_queue}")
    [run] = await meter.usage.runs(f"refused-{runner.task_queue}")

    assert found == {
        "ann": ("user_budget", f"refused-{runner.task_queue}"),
        "bob": ("provider_bad_request", f"failed-{runner.task_queue}"),
    }
    assert "1 of 1" in refused.message and (run.run_id, run.credits) == (refused.run_id, 1)
    assert await meter.usage.runs("refused") == await meter.usage.runs(run.run_id) == [run]
    [failed] = await meter.usage.runs("failed")
    assert (failed.steps, failed.credits, failed.has_incidents) == (0, 0, True)
    assert await meter.usage.runs(organization_id="other") == []
    await meter.organizations.forget_user("acme", "ann")
    assert [each.user_id for each in await meter.usage.incidents("acme")] == ["bob"]

    books.set_clock(datetime.now(UTC) + timedelta(days=29))
    await meter.sweep(runner.client)
    assert await meter.usage.runs(run.workflow_id) == [
        replace(run, user_ids=(), has_incidents=False, last_step_at=ANY)
    ]
    books.set_clock(datetime.now(UTC) + timedelta(days=31))
    await meter.sweep(runner.client)
    assert await meter.usage.runs() == await meter.usage.incidents() == []


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"model": "gone:model"}, 'Unknown provider "gone"'),
        ({"model": "gpt-6-luna"}, 'not of the form "provider:model"'),
        ({"fallbacks": ["gone:model"]}, 'Unknown provider "gone"'),
        ({"temprature": 1}, "temprature"),
    ],
)
async def test_a_step_that_is_refused_before_the_quota_is_asked_is_listed(meter, runner, options, problem):
    await meter.organizations.create("acme")

    with pytest.raises(WorkflowFailureError):
        await runner.run(Ask, Job(options=options))
    await until(meter.usage.incidents)

    [found], [run] = await meter.usage.incidents("acme"), await meter.usage.runs()
    assert problem in found.message
    assert (found.count, run.run_id, run.credits) == (1, found.run_id, 0)
