"""Starts the plan's workflows, and cancels or terminates those it says."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from datetime import timedelta
from typing import TypeVar

from temporalio.client import Client, WorkflowFailureError
from temporalio.common import WorkflowIDReusePolicy
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from chaos.plan import Ending, Start
from chaos.provider import Provider
from chaos.workflows import Work
from stepmeter import bill_to

T = TypeVar("T")

TASK_QUEUE = "chaos"


async def insisting(request: Callable[[], Awaitable[T]]) -> T | None:
    """Repeats a request until Temporal is back. None if the workflow is not there, or no longer running."""
    while True:
        try:
            return await request()
        except RPCError as error:
            if error.status == RPCStatusCode.NOT_FOUND and "namespace" not in error.message.lower():
                return None
            await asyncio.sleep(0.2)


class Traffic:
    def __init__(self, client: Client, provider: Provider, plan: Iterator[Start]) -> None:
        self._client, self._provider, self._plan = client, provider, plan
        self.started: list[Start] = []

    async def flow(self, at_once: int, has_had_enough: Callable[[], bool]) -> None:
        """Returns once every workflow that it started has closed."""
        room = asyncio.Semaphore(at_once)
        async with asyncio.TaskGroup() as running:
            while await room.acquire() and not has_had_enough():
                self.started.append(start := next(self._plan))
                running.create_task(self._run(start)).add_done_callback(lambda _: room.release())

    async def _run(self, start: Start) -> None:
        if start.ending and start.ending.step.kind == "abandoned-stream":
            self._provider.stalled_streams.add(start.ending.step.name)
        with (
            suppress(WorkflowAlreadyStartedError),
            bill_to(start.job.organization, user_id=start.user, budget=start.budget),
        ):
            await insisting(
                lambda: self._client.start_workflow(
                    Work.run,
                    start.job,
                    id=start.workflow_id,
                    id_reuse_policy=WorkflowIDReusePolicy.REJECT_DUPLICATE,
                    task_queue=TASK_QUEUE,
                    task_timeout=timedelta(seconds=5),
                )
            )
        ending = start.ending and asyncio.create_task(self._end(start.workflow_id, start.ending))
        try:
            with suppress(WorkflowFailureError):  # Its history says how it closed.
                await insisting(self._client.get_workflow_handle(start.workflow_id).result)
        finally:
            if ending:
                ending.cancel()

    async def _end(self, workflow_id: str, ending: Ending) -> None:
        while ending.step.name not in self._provider.calls:
            await asyncio.sleep(0.02)
        await asyncio.sleep(ending.delay_seconds)
        await insisting(getattr(self._client.get_workflow_handle(workflow_id), ending.action))
