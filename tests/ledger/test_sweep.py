"""The sweep among many runs, and the journal's compaction."""

import asyncio
import uuid
from datetime import UTC, datetime, timedelta

import pytest
from temporalio.client import Client

from stepmeter.ledger import sweep
from tests.ledger.steps import admit, charge, take_step
from tests.runner import until


@pytest.fixture
async def client(stepmeter_temporal):
    return await Client.connect(stepmeter_temporal.address)


@pytest.mark.stepmeter(enforcement="off")
async def test_many_runs_are_asked_about_together(meter, client, books, monkeypatch):
    monkeypatch.setattr(sweep, "_MOST_DESCRIBED", 2)
    handles = [await client.start_workflow("Idle", id=uuid.uuid4().hex, task_queue="none") for _ in range(3)]
    runs = [(each.id, each.result_run_id) for each in handles] + [
        ("x", str(uuid.uuid4())) for _ in range(597)
    ]
    await asyncio.gather(
        *(take_step(meter, namespace="default", workflow_id=id, run_id=run) for id, run in runs)
    )
    await handles[0].terminate()
    closed = f"WorkflowId = '{handles[0].id}' AND ExecutionStatus = 'Terminated'"

    async def is_listed():
        return (await client.count_workflows(closed)).count

    await until(is_listed)
    requests, send = [], client.service_client._rpc_call
    monkeypatch.setattr(
        client.service_client, "_rpc_call", lambda *a, **k: requests.append(a) or send(*a, **k)
    )
    report = await meter.sweep(client)

    assert (report.committed_steps, report.pending_steps, len(requests)) == (1, 599, 3)


async def test_calls_outside_a_workflow_are_committed_by_the_next_sweep(meter, client, books):
    await take_step(meter)

    assert ((await meter.sweep(client)).committed_steps, books.counters()) == (1, (1, 0))


async def sweep_after(days, meter, client, books):
    books.set_clock(datetime.now(UTC) + timedelta(days=days))
    await meter.sweep(client)


async def test_a_compacted_step_is_charged_once_for_as_long_as_the_journal_is_kept(meter, client, books):
    first = await admit(meter)
    key = first.request.step_key
    await charge(meter, first)
    for days in (0, 2, 29):
        await sweep_after(days, meter, client, books)
    assert (len(books.journal()), len(books.sql("TABLE stepmeter.charged_steps"))) == (0, 1)

    again = await charge(meter, await admit(meter, step_key=key), "Again")

    assert (again.is_new, again.receipt["credits"], books.counters()) == (False, 1, (1, 0))
    assert (await admit(meter, step_key=key)).answer.content == {"text": "Again"}
    assert await meter.audit() == []
    await sweep_after(32, meter, client, books)
    assert books.journal() == books.sql("TABLE stepmeter.charged_steps") == []


async def test_a_deleted_organizations_compacted_steps_do_not_make_its_successors_free(meter, client, books):
    key = (await take_step(meter)).step_key
    for days in (0, 2):
        await sweep_after(days, meter, client, books)
    await meter.organizations.delete("acme")

    assert (await take_step(meter, step_key=key)).is_new
