"""What runs that wait for credits cost Temporal, and how soon one resumes after a grant."""

import asyncio
import time
import uuid
from datetime import timedelta
from typing import Any

from temporalio import workflow
from temporalio.client import Client, WorkflowHandle
from temporalio.worker import Worker

from benchmarks.errors import expect
from benchmarks.report import Figure, Findings
from benchmarks.rig import Rig
from benchmarks.rounds import in_flight
from benchmarks.workers.job import MODEL, PROMPT
from stepmeter import Settings, Stepmeter, StepmeterPlugin, UsageRequest, bill_to, llm_step

_PATIENCE_SECONDS = 120


@workflow.defn(sandboxed=False)
class Parked:
    @workflow.run
    async def run(self, organization_id: str) -> None:
        with bill_to(organization_id):
            await llm_step(PROMPT, model=f"openai:{MODEL}", wait_for_credits=timedelta(days=30))


async def measure(rig: Rig) -> Findings:
    runs, queue, sizes = rig.sizes.open_runs // 10, uuid.uuid4().hex, rig.sizes
    settings = Settings.load(env=await rig.environment(), embedded_worker=False)
    async with Stepmeter(settings) as meter:
        address = rig.client.service_client.config.target_host
        client = await Client.connect(address, plugins=[StepmeterPlugin(meter)])
        payer = (await meter.organizations.create(queue)).id
        spent = (await meter.quota(payer).status()).limit
        await meter.usage.track_usage(
            UsageRequest(organization_id=payer, provider="openai", model=MODEL, credits=spent)
        )

        async def park() -> WorkflowHandle[Any, None]:
            handle = await client.start_workflow(Parked.run, payer, id=uuid.uuid4().hex, task_queue=queue)
            async with asyncio.timeout(_PATIENCE_SECONDS):
                while not (await _state(handle))[1]:
                    await asyncio.sleep(0.2)
            return handle

        async with Worker(client, task_queue=queue, workflows=[Parked]):
            handles = await in_flight(runs, sizes.at_a_time, park)
            before, began = [await _state(each) for each in handles], time.perf_counter()
            await asyncio.sleep(sizes.samples)
            seconds, after = time.perf_counter() - began, [await _state(each) for each in handles]
            delays = [await _resumes_after(rig, meter, payer) for _ in range(sizes.rounds)]
        expect("Steps that resumed", rig.provider_calls(), sizes.rounds)

    # The watch is shorter than the pause between two looks, so it alone would flatter.
    seen = (sum(actions for actions, _ in after) - sum(actions for actions, _ in before)) / seconds
    planned = sum(1 / pause for _, pause in after if pause)
    figures = [
        Figure(
            f"Temporal actions a second for {runs:,} waiting runs",
            [round(max(seen, planned), 2)],
            ("≤", 2),
            "",
        ),
        Figure("Seconds from a grant until the first resumes", delays, ("≤", 5), ""),
    ]
    rows = [
        [f"Seen in {seconds:.0f} seconds", f"{seen:.2f}"],
        ["From their retry intervals", f"{planned:.2f}"],
    ]
    return Findings(figures, [["Waiting for credits", "Actions a second"], *rows])


async def _state(handle: WorkflowHandle[Any, None]) -> tuple[int, float]:
    """A run's events and attempts so far, and the seconds between its looks once it waits."""
    run = (await handle.describe()).raw_description
    attempts = sum(each.attempt for each in run.pending_activities)
    pause = sum(each.current_retry_interval.seconds for each in run.pending_activities)
    return run.workflow_execution_info.history_length + attempts, pause


async def _resumes_after(rig: Rig, meter: Stepmeter, payer: str) -> float:
    calls, began = rig.provider_calls(), time.perf_counter()
    await meter.quota(payer).grant(1)
    async with asyncio.timeout(_PATIENCE_SECONDS):
        while rig.provider_calls() == calls:
            await asyncio.sleep(0.02)
    return round(time.perf_counter() - began, 2)
