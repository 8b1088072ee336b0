"""Starts workflows on a test's worker, and waits for what they cause."""

import asyncio
import inspect
import multiprocessing
import uuid
from concurrent.futures import ProcessPoolExecutor
from contextlib import asynccontextmanager

import pytest
from temporalio.api.common.v1 import WorkflowExecution
from temporalio.api.workflowservice.v1 import ResetWorkflowExecutionRequest
from temporalio.client import WorkflowFailureError
from temporalio.worker import SharedStateManager, UnsandboxedWorkflowRunner, Worker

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


@asynccontextmanager
async def with_process_pool(client, workflow, activity):
    """A runner whose worker runs a blocking activity in a process of its own."""
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning) as processes, spawning.Manager() as manager:
        async with Worker(
            client,
            task_queue="pool",
            workflows=[workflow],
            activities=[activity],
            workflow_runner=UnsandboxedWorkflowRunner(),
            activity_executor=processes,
            max_concurrent_activities=1,
            shared_state_manager=SharedStateManager.create_from_multiprocessing(manager),
        ):
            yield Runner(client, "pool")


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


async def reset(runner, handle, after_answers):
    task = (await events(handle, "workflow_task_completed"))[after_answers]
    reply = await runner.client.workflow_service.reset_workflow_execution(
        ResetWorkflowExecutionRequest(
            namespace="default",
            workflow_execution=WorkflowExecution(
                workflow_id=handle.id, run_id=handle.run_id or handle.result_run_id
            ),
            workflow_task_finish_event_id=task.event_id,
            request_id=str(uuid.uuid4()),
        )
    )
    return runner.client.get_workflow_handle(handle.id, run_id=reply.run_id)
