"""A worker in this process whose provider can be scripted, for answers that are slow or large."""

import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from temporalio import workflow
from temporalio.client import Client, WorkflowHandle
from temporalio.worker import Worker

from benchmarks.books import new_books
from benchmarks.rig import Rig
from stepmeter import Settings, Stepmeter, StepmeterPlugin, bill_to, llm_step
from stepmeter.testing import StandInProvider

MODEL = "openai:gpt-6-luna"


@workflow.defn(sandboxed=False)
class AnswerLength:
    @workflow.run
    async def run(self, stream: bool) -> int:
        with bill_to("acme"):
            return len((await llm_step("Write", model=MODEL, stream=stream)).text)


@dataclass(frozen=True)
class ScriptedWorker:
    provider: StandInProvider
    client: Client
    task_queue: str

    async def start_step(self, *, stream: bool = False) -> WorkflowHandle[AnswerLength, int]:
        name = uuid.uuid4().hex
        return await self.client.start_workflow(AnswerLength.run, stream, id=name, task_queue=self.task_queue)


@asynccontextmanager
async def scripted_worker(rig: Rig) -> AsyncIterator[ScriptedWorker]:
    """It has made one call already, so its start is in no measurement."""
    with StandInProvider() as provider:
        async with new_books(rig.postgres) as books:
            settings = Settings.load(env={**books.env, **provider.env}, task_queue=uuid.uuid4().hex)
            async with Stepmeter(settings) as meter:
                client = await Client.connect(rig.temporal.address, plugins=[StepmeterPlugin(meter)])
                async with Worker(client, task_queue=uuid.uuid4().hex, workflows=[AnswerLength]) as worker:
                    scripted = ScriptedWorker(provider, client, worker.task_queue)
                    provider.script("Ready")
                    await (await scripted.start_step()).result()
                    yield scripted
