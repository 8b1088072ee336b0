"""A worker's resident memory after many steps against after a tenth of them, with its cache full."""

import asyncio
import re
from contextlib import closing, suppress
from dataclasses import replace
from http.client import HTTPConnection
from typing import Any

from temporalio.client import WorkflowHandle, WorkflowQueryFailedError

from benchmarks.contenders import SOFT, Contender
from benchmarks.errors import expect
from benchmarks.report import Figure, Findings, progress
from benchmarks.rig import Rig
from benchmarks.rounds import in_flight
from benchmarks.sizes import STEPS_PER_WORKFLOW
from stepmeter.dev.ports import HOST, choose_port

_CACHE_SIZE = re.compile(r"^temporal_sticky_cache_size\{(.*)\} (\d+)", re.MULTILINE)


async def measure(rig: Rig) -> Findings:
    sizes, port = rig.sizes, choose_port()
    env = {"BENCH_CACHE_SIZE": str(sizes.cached_workflows), "BENCH_METRICS_ADDRESS": f"{HOST}:{port}"}
    contender = replace(SOFT, name="cached", env=env)
    await rig.start(contender)
    done, megabytes = sizes.warm_up_workflows, {}
    for steps in (sizes.memory_steps, 10 * sizes.memory_steps):
        progress(f"  up to {steps:,} steps")
        await rig.run(contender, steps // STEPS_PER_WORKFLOW - sizes.cached_workflows - done)
        megabytes[steps] = await _megabytes_when_full(rig, contender, port)
        done = steps // STEPS_PER_WORKFLOW
    (few, before), (many, after) = megabytes.items()
    return Findings(
        [Figure(f"Worker memory after {many:,} steps against after {few:,}", [after / before], ("≤", 1.2))],
        [
            [f"A worker with {sizes.cached_workflows} workflows in its cache", "Resident MB"],
            *([f"After {steps:,} steps", f"{size:.0f}"] for steps, size in megabytes.items()),
        ],
    )


async def _megabytes_when_full(rig: Rig, contender: Contender, metrics_port: int) -> float:
    """A workflow that ends leaves the cache, so it is filled with ones that stay open after their steps."""
    job, count = await rig.new_job(stays_open=True), rig.sizes.cached_workflows

    async def open_one() -> WorkflowHandle[Any, int]:
        handle = await rig.start_workflow(contender, job)
        async with rig.watching(contender, job["steps"]):
            while True:
                await asyncio.sleep(0.2)
                # The workflow has the query once it has taken its steps.
                with suppress(WorkflowQueryFailedError):
                    expect("Answers in a workflow", await handle.query("answered"), job["steps"])
                    return handle

    calls = rig.provider_calls()
    handles = await in_flight(count, rig.sizes.at_a_time, open_one)
    expect("Workflows in the cache", _cached(contender, metrics_port), count)
    resident_bytes: int = rig.workers[contender].process.memory_info().rss
    for handle in handles:
        await handle.signal("finish")
    for handle in handles:
        async with rig.watching(contender, 0):
            await handle.result()
    expect("Provider calls", rig.provider_calls() - calls, count * job["steps"])
    rig.books.verify(job["organization_id"], count * job["steps"])
    return resident_bytes / 1e6


def _cached(contender: Contender, metrics_port: int) -> int:
    with closing(HTTPConnection(HOST, metrics_port, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        gauges = _CACHE_SIZE.findall(connection.getresponse().read().decode())
    return sum(int(size) for labels, size in gauges if f'task_queue="{contender.name}-' in labels)
