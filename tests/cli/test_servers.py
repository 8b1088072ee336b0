"""`worker` and `serve`, as real processes."""

import asyncio
import signal
import socket
import threading

import httpx2
import pytest
from temporalio.api.workflowservice.v1 import DescribeTaskQueueRequest

from stepmeter import ProviderError, invoke
from stepmeter.dev.ports import choose_port
from stepmeter.testing import Answer, Failure
from tests.runner import until


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_the_worker_finishes_its_calls_before_it_stops(
    configure, spawn, meter, metered_client, stand_in, books, number
):
    configure("sweep_interval_seconds = 0")
    port, gate = choose_port(), threading.Event()
    stand_in.script(Failure(400, "Too \x1b[2Jlong"), "First", Answer("Second", gate=gate))
    worker = spawn("worker", "--metrics", port)
    queue = DescribeTaskQueueRequest(namespace="default", task_queue={"name": meter.settings.task_queue})

    async def is_polling():
        return (await metered_client.workflow_service.describe_task_queue(queue)).pollers

    await worker.says("Starting a worker")
    await until(is_polling)

    def ask():
        return invoke(metered_client, "Hello", model="openai:gpt-6-luna", organization_id="acme")

    with pytest.raises(ProviderError):
        await ask()
    await worker.says("Too .*2Jlong")
    assert (await ask()).text == "First"
    async with httpx2.AsyncClient(trust_env=False) as http:
        metrics = (await http.get(f"http://127.0.0.1:{port}/metrics")).text
    assert [line[-2:] for line in metrics.splitlines() if line.startswith("stepmeter_credits{")] == [" 1"]

    in_flight = asyncio.create_task(ask())
    await until(lambda: len(stand_in.requests) == 3)
    worker.signal(number)
    await worker.says("Stopping")
    worker.signal(signal.SIGTERM)
    gate.set()
    assert await worker.status() == 0
    assert [request.answered for request in stand_in.requests] == [False, True, True]
    assert sum(books.counters()) == 2
    assert "Traceback" not in worker.output
    in_flight.cancel()
    await asyncio.wait([in_flight])


async def test_a_worker_on_an_outdated_schema_says_so_and_exits(cli, spawn, books):
    books.sql("UPDATE stepmeter.alembic_version SET version_num = '0000'")
    worker = spawn("worker")
    assert await worker.status() == 1
    assert worker.output.splitlines()[-1].endswith("Run `stepmeter migrate`.")
    assert "Traceback" not in worker.output


async def test_the_web_service_starts_while_temporal_is_down(cli, spawn, monkeypatch, closed_port):
    monkeypatch.setenv("TEMPORAL_ADDRESS", f"127.0.0.1:{closed_port}")
    server = spawn("serve", "--host", "127.0.0.1", "--port", 0)
    url = (await server.says(r"Serving on (\S+)\n"))[1]
    async with httpx2.AsyncClient(base_url=url, trust_env=False) as http:
        assert (await http.get("/healthz?token=private")).status_code == 200
        assert (await http.get("/readyz")).status_code == 503
    server.signal(signal.SIGTERM)
    assert await server.status() == 0
    assert "STEPMETER_API_TOKEN is not set" in server.output
    assert "private" not in server.output


async def test_a_taken_port_is_named(cli, spawn):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for process in (spawn("serve", "--port", port), spawn("worker", "--metrics", port)):
            assert await process.status() == 1
            [line] = process.output.splitlines()
            assert str(port) in line
            assert "in use" in line
