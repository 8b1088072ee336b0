"""The client and worker that the examples run on."""

import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

from temporalio.client import Client, WorkflowHandle
from temporalio.envconfig import ClientConfig
from temporalio.plugin import SimplePlugin
from temporalio.worker import Worker

from stepmeter import Settings, Stepmeter, StepmeterPlugin

Start = Callable[..., Awaitable[WorkflowHandle[Any, Any]]]


async def connect(meter: Stepmeter, *plugins: SimplePlugin) -> Client:
    config = {"target_host": "localhost:7233", **ClientConfig.load_client_connect_config()}
    return await Client.connect(**config, plugins=[*plugins, StepmeterPlugin(meter)])


@asynccontextmanager
async def serving(
    workflows: Sequence[type],
    activities: Sequence[Callable[..., Any]] = (),
    plugins: Sequence[SimplePlugin] = (),
    **settings: Any,
) -> AsyncIterator[tuple[Stepmeter, Start]]:
    """`settings` stand in for lines of stepmeter.toml."""
    name = f"example-{uuid.uuid4().hex[:8]}"
    async with Stepmeter(Settings.load(**settings)) as meter:
        client = await connect(meter, *plugins)

        async def start(run: Any, *args: Any) -> WorkflowHandle[Any, Any]:
            return await client.start_workflow(run, args=args, id=name, task_queue=name)

        async with Worker(client, task_queue=name, workflows=workflows, activities=activities):
            yield meter, start
