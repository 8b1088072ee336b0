"""The client and worker that the examples run on."""

import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

from temporalio.client import Client, WorkflowHandle
from temporalio.envconfig import ClientConfig
from temporalio.worker import Worker

from stepmeter import Stepmeter, StepmeterPlugin

Start = Callable[..., Awaitable[WorkflowHandle[Any, Any]]]


@asynccontextmanager
async def serving(
    workflows: Sequence[type], activities: Sequence[Callable[..., Any]] = ()
) -> AsyncIterator[tuple[Stepmeter, Start]]:
    name = f"example-{uuid.uuid4().hex[:8]}"
    async with Stepmeter() as meter:
        config = {"target_host": "localhost:7233", **ClientConfig.load_client_connect_config()}
        client = await Client.connect(**config, plugins=[StepmeterPlugin(meter)])

        async def start(run: Any, *args: Any) -> WorkflowHandle[Any, Any]:
            return await client.start_workflow(run, args=args, id=name, task_queue=name)

        async with Worker(client, task_queue=name, workflows=workflows, activities=activities):
            yield meter, start
