"""Starts the plan's workflows, does to each what the plan says, and reads its history once it has closed."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import timedelta

from temporalio.client import Client, WorkflowFailureError, WorkflowHandle
from temporalio.common import WorkflowIDReusePolicy
from temporalio.exceptions import WorkflowAlreadyStartedError

from chaos.histories import Histories
from chaos.patience import insisting
from chaos.payments import Shop
from chaos.plan import TEAM_BUDGET, Ending, Start, steps_of
from chaos.provider import Provider
from chaos.refunds import Operator
from chaos.workflows import Work
from stepmeter import Stepmeter, bill_to
from stepmeter.core import wire

TASK_QUEUE = "chaos"
_STUCK_SECONDS = 240


class Traffic:
    def __init__(self, meter: Stepmeter, client: Client, provider: Provider, shop: Shop) -> None:
        self._meter, self._client, self._provider, self._shop = meter, client, provider, shop
        self.started: list[Start] = []
        self.planned_steps = 0
        self.histories = Histories()
        self.operator = Operator(meter)

    async def flow(self, plan: Iterator[Start], at_once: int, has_had_enough: Callable[[], bool]) -> None:
        """Returns once every workflow that it started has closed."""
        room = asyncio.Semaphore(at_once)
        async with asyncio.TaskGroup() as running:
            while await room.acquire() and not has_had_enough():
                self.started.append(start := next(plan))
                self.planned_steps += len(steps_of(start.job))
                running.create_task(self._run(start)).add_done_callback(lambda _: room.release())

    async def _run(self, start: Start) -> None:
        await self._start(start)
        handle = self._client.get_workflow_handle(start.workflow_id)
        async with asyncio.TaskGroup() as tasks:
            meddling = [tasks.create_task(self._end(handle, start.ending))] if start.ending else []
            meddling += [tasks.create_task(self._grant(handle, start))] if start.grant else []
            meddling += [tasks.create_task(self._refund(start))] if start.refund == "by the operator" else []
            await self._wait_for(handle)
            for task in meddling:
                task.cancel()
        if not await self._read(handle, start.workflow_id):
            self.histories.problems.append(f"Temporal has no history of {start.workflow_id}.")

    async def _start(self, start: Start) -> None:
        organization = start.job.organization
        if start.ending and start.ending.step.kind == "abandoned-stream":
            self._provider.stalled_streams.add(start.ending.step.name)
        if start.grant:
            await insisting(
                lambda: self._meter.organizations.create(organization, plan="empty", exist_ok=True)
            )
        elif start.is_ruled:
            self._provider.ruled_steps |= {step.name for step in steps_of(start.job)}
            await insisting(
                lambda: self._meter.organizations.create(organization, plan="ruled", exist_ok=True)
            )
            await insisting(lambda: self._meter.quota(organization).set_team_budget(TEAM_BUDGET))
        elif organization.startswith(("overage", "top-up")):
            await self._shop.open(organization)
        local_steps = sum(step.kind == "local" for step in start.job.steps)
        on_failure = start.refund == "on failure"
        with (
            suppress(WorkflowAlreadyStartedError),
            bill_to(
                organization,
                user_id=start.user,
                team=start.team,
                budget=start.budget,
                refund_on_failure=on_failure,
            ),
        ):
            await insisting(
                lambda: self._client.start_workflow(
                    Work.run,
                    start.job,
                    id=start.workflow_id,
                    id_reuse_policy=WorkflowIDReusePolicy.REJECT_DUPLICATE,
                    task_queue=TASK_QUEUE,
                    # A busy worker replays about five local steps a second.
                    task_timeout=timedelta(seconds=max(5, local_steps / 5)),
                )
            )

    async def _end(self, handle: WorkflowHandle, ending: Ending) -> None:
        while ending.step.name not in self._provider.calls:
            await asyncio.sleep(0.05)
        await asyncio.sleep(ending.delay_seconds)
        await insisting(getattr(handle, ending.action))

    async def _refund(self, start: Start) -> None:
        """Again and again while the workflow runs. The last is cut short when it closes."""
        while True:
            await asyncio.sleep(1)
            await self.operator.refund(start)

    async def _grant(self, handle: WorkflowHandle, start: Start) -> None:
        pending = []
        while wire.WAIT not in [each.activity_type.name for each in pending]:
            await asyncio.sleep(0.5)
            description = await insisting(handle.describe)
            pending = description.raw_description.pending_activities if description else []
        quota = self._meter.quota(start.job.organization)
        await insisting(lambda: quota.grant(start.grant, idempotency_key=start.workflow_id))

    async def _wait_for(self, handle: WorkflowHandle) -> None:
        try:
            async with asyncio.timeout(_STUCK_SECONDS):
                with suppress(WorkflowFailureError):  # Its history says how it closed.
                    await insisting(handle.result)
        except TimeoutError:
            self.histories.problems.append(f"{handle.id} was stuck, and had to be terminated.")
            await insisting(handle.terminate)

    async def _read(self, handle: WorkflowHandle, name: str) -> bool:
        """Follows a closed workflow to its earlier run and its child. Visibility could lag behind."""
        history = await insisting(handle.fetch_history)
        if history is None:
            return False
        if earlier := history.events[
            0
        ].workflow_execution_started_event_attributes.continued_execution_run_id:
            self.histories.add(f"{name}n", history.events)
            return await self._read(self._client.get_workflow_handle(handle.id, run_id=earlier), name)
        self.histories.add(name, history.events)
        if any(
            e.HasField("start_child_workflow_execution_initiated_event_attributes") for e in history.events
        ):
            child = self._client.get_workflow_handle(f"{handle.id}-child")
            await self._wait_for(child)
            self.histories.sightings["children"] += await self._read(child, f"{name}c")
        return True
