"""Starts workflows on a test's worker, and waits for what they cause."""

import asyncio
import inspect
import uuid

import pytest
from temporalio.client import WorkflowFailureError

from stepmeter import StepmeterError


class Runner:
    def __init__(self, client, task_queue):
        self.client = client
        self.task_queue = task_queue

    async def start(self, workflow, *args, **options):
        options.setdefault("id", f"test-{uuid.uuid4().hex}")
        return await self.client.start_workflow(
            workflow.run, args=args, task_queue=self.task_queue, **options
        )

    async def run(self, workflow, *args, **options):
        return await (await self.start(workflow, *args, **options)).result()

    async def fails(self, kind, workflow, *args, **options):
        """Runs a workflow that must fail with a Stepmeter error of this class, and returns the error."""
        with pytest.raises(WorkflowFailureError) as failure:
            await self.run(workflow, *args, **options)
        error = StepmeterError.find(failure.value)
        assert type(error) is kind, repr(failure.value.cause)
        return error


async def until(condition, seconds=60):
    """Polls a function, sync or async, until it returns something true."""
    async with asyncio.timeout(seconds):
        while True:
            value = condition()
            if value := await value if inspect.isawaitable(value) else value:
                return value
            await asyncio.sleep(0.02)


async def events(handle, kind):
    """A run's history events of one kind, such as "activity_task_scheduled"."""
    history = await handle.fetch_history()
    return [event for event in history.events if event.WhichOneof("attributes") == f"{kind}_event_attributes"]
