"""The sweep among many runs, and the journal's compaction."""

import asyncio
import uuid

import pytest
from temporalio.client import Client

from stepmeter.ledger import sweep
from tests.ledger.steps import take_step
from tests.runner import until


@pytest.fixture
async def client(stepmeter_temporal):
    return await Client.connect(stepmeter_temporal.address)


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
