"""Runs a contender's worker with the SDK's defaults, as the harness's variables say."""

import asyncio
import os
from collections.abc import Callable, Sequence
from typing import Any

from temporalio.client import Client, Plugin
from temporalio.runtime import PrometheusConfig, Runtime, TelemetryConfig
from temporalio.worker import Worker


async def serve(
    workflow: type, *, activities: Sequence[Callable[..., Any]] = (), plugins: Sequence[Plugin] = ()
) -> None:
    runtime = None
    if address := os.environ.get("BENCH_METRICS_ADDRESS"):
        runtime = Runtime(telemetry=TelemetryConfig(metrics=PrometheusConfig(bind_address=address)))
    options: dict[str, Any] = {}
    if size := os.environ.get("BENCH_CACHE_SIZE"):
        options["max_cached_workflows"] = int(size)
    client = await Client.connect(os.environ["TEMPORAL_ADDRESS"], plugins=plugins, runtime=runtime)
    queue = os.environ["BENCH_TASK_QUEUE"]
    worker = Worker(client, task_queue=queue, workflows=[workflow], activities=activities, **options)
    running = asyncio.create_task(worker.run())
    while not (worker.is_running or running.done()):
        await asyncio.sleep(0.02)
    if worker.is_running:
        print("Serving", flush=True)
    await running
