"""A sweep's requests to Temporal among many open runs, and the size of a compacted journal."""

import asyncio
import re
import time
import uuid
from urllib.request import urlopen

from temporalio.client import Client
from temporalio.runtime import PrometheusConfig, Runtime, TelemetryConfig

from benchmarks.errors import expect
from benchmarks.ledger_steps import LedgerRun
from benchmarks.report import Figure, Findings
from benchmarks.rig import Rig
from benchmarks.rounds import in_flight
from stepmeter.dev.ports import HOST, choose_port

_CLOSED = 10
_BYTES = "SELECT pg_total_relation_size(%s) / count(*)::float8 FROM "


async def measure(rig: Rig) -> Findings:
    runs, payer, metrics = rig.sizes.open_runs, await rig.books.new_organization(), f"{HOST}:{choose_port()}"
    runtime = Runtime(telemetry=TelemetryConfig(metrics=PrometheusConfig(bind_address=metrics)))
    counted = await Client.connect(rig.client.service_client.config.target_host, runtime=runtime)

    def requests() -> int:
        with urlopen(f"http://{metrics}/metrics") as page:
            return sum(
                map(int, re.findall(r"^temporal_request\{.*\} (\d+)", page.read().decode(), re.MULTILINE))
            )

    def bytes_per_row(table: str) -> float:
        rig.books.connection.execute(f"VACUUM {table}".encode())
        return round(float(rig.books.connection.execute((_BYTES + table).encode(), [table]).fetchall()[0][0]))

    async with rig.books.meter() as meter:

        async def open_run() -> str:
            handle = await rig.client.start_workflow("Idle", id=uuid.uuid4().hex, task_queue="unserved")
            run = LedgerRun(meter, payer, handle.id, handle.result_run_id)
            await run.track(await run.guard())
            return handle.id

        ids = await in_flight(runs + _CLOSED, rig.sizes.at_a_time, open_run)
        for workflow_id in ids[:: len(ids) // _CLOSED][:_CLOSED]:
            await rig.client.get_workflow_handle(workflow_id).terminate()
        while (await rig.client.count_workflows('ExecutionStatus = "Terminated"')).count < _CLOSED:
            await asyncio.sleep(0.5)
        before, began = requests(), time.perf_counter()
        report = await meter.sweep(counted)
        seconds, asked = time.perf_counter() - began, requests() - before
        expect(
            "Steps committed, and pending", (report.committed_steps, report.pending_steps), (_CLOSED, runs)
        )

        rig.books.advance_clock(days=2)
        await meter.sweep(rig.client)
        rig.books.advance_clock(days=3)
        await meter.sweep(rig.client)
        expect("Entries left whole", rig.books.connection.execute("TABLE stepmeter.journal").rowcount, 0)
    figures = [
        Figure(f"Requests to Temporal in a sweep with {runs:,} open runs", [asked], ("≤", 100), unit=""),
        Figure(
            "Journal bytes for a compacted step", [bytes_per_row("stepmeter.charged_steps")], ("≤", 150), ""
        ),
    ]
    rows = [["Seconds for that sweep", f"{seconds:.1f}"]]
    return Findings(figures, [["Upkeep", ""], *rows])
