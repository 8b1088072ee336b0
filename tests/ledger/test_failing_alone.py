"""In background work, each job and each organization fails alone, and the log says so."""

import uuid

import pytest
from temporalio.client import Client

from stepmeter.db import roll_up
from stepmeter.ledger import alerts
from tests.books import spend
from tests.db.locks import locked
from tests.ledger.steps import take_step

ALERTS = {"workflow": "Alerted", "task_queue": "nobody", "thresholds": [50]}


@pytest.fixture
async def client(stepmeter_temporal):
    return await Client.connect(stepmeter_temporal.address)


@pytest.mark.stepmeter(database_timeout_seconds=2, alerts=ALERTS)
async def test_the_sweep_finishes_around_a_locked_organization(meter, client, stepmeter_env, caplog):
    for name in ["acme"] * 45 + ["globex"] * 2:
        await take_step(meter, name, run_id=uuid.uuid4().hex)
    await spend(meter, 60, "globex")

    with locked(stepmeter_env, "acme"):
        report = await meter.sweep(client)

    assert (report.committed_steps, report.pending_steps, report.dispatched_alerts) == (2, 45, 1)
    # Only the runs that were tried together with the first have waited.
    assert 1 <= caplog.text.count('of ["acme"]') <= 20
    assert ((await meter.sweep(client)).committed_steps, await meter.audit()) == (45, [])


@pytest.mark.stepmeter(alerts=ALERTS)
async def test_a_job_that_fails_does_not_stop_the_later_ones(meter, client, monkeypatch, caplog):
    monkeypatch.setattr(roll_up, "_FOLD", "SELECT 1 / 0")
    await spend(meter, 60)

    assert (await meter.sweep(client)).dispatched_alerts == 1
    assert "Could not roll up usage" in caplog.text


@pytest.mark.stepmeter(alerts=ALERTS)
async def test_an_alert_that_fails_does_not_hold_back_the_next(meter, client, books, caplog):
    for name in ("acme", "globex"):
        await spend(meter, 60, name)
    books.sql("ALTER TABLE stepmeter.alerts ADD CHECK (organization_id <> 'acme' OR dispatched_at IS NULL)")

    assert await alerts.dispatch(meter._store, client) == 1
    assert 'Could not send an alert of "acme"' in caplog.text
