"""The servers and workers of one measure, and the batches of workflows that it runs on them."""

import asyncio
import json
import sys
import time
import uuid
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, replace
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from temporalio.client import Client, WorkflowFailureError, WorkflowHandle

from benchmarks import environments
from benchmarks.books import PLAN, PLANS, Books, new_books
from benchmarks.contenders import CHECKOUT, LITELLM, LITELLM_ENV, Contender
from benchmarks.errors import expect
from benchmarks.processes import Program, cpu_seconds, server_with_argument
from benchmarks.relay import CountingRelay
from benchmarks.rounds import in_flight
from benchmarks.sizes import STEPS_PER_WORKFLOW, Sizes
from benchmarks.workers.job import WORKFLOW, Job
from stepmeter.dev.ports import HOST, choose_port, is_listening
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import FAST_DYNAMIC_CONFIG, LocalTemporal

_PATIENCE_SECONDS = 120
_PATIENCE_PER_STEP_SECONDS = 0.5


@dataclass(frozen=True)
class Batch:
    """Workflows that have ended, with an answer and one call to the provider for each step."""

    steps: int
    seconds: float
    latencies_seconds: list[float]
    cpu_ms_per_step: dict[str, float]
    last_workflow: WorkflowHandle[Any, int]
    pending: int = 0
    """Steps whose commit was left to the sweep, once the books have been checked."""

    @property
    def steps_per_second(self) -> float:
        return self.steps / self.seconds


class Rig:
    def __init__(
        self,
        stack: AsyncExitStack,
        client: Client,
        books: Books,
        postgres: LocalPostgres,
        temporal: LocalTemporal,
        sizes: Sizes,
        relay: CountingRelay | None,
    ) -> None:
        self.client, self.books, self.postgres, self.sizes, self.relay = client, books, postgres, sizes, relay
        self.workers: dict[Contender, Program] = {}
        self._stack, self.temporal = stack, temporal
        self._id = uuid.uuid4().hex[:8]
        self._provider_port = choose_port()
        self._provider: Program | None = None
        self._proxy: Program | None = None

    async def start(self, *contenders: Contender) -> None:
        """Starts the workers that are not running yet, and warms them up. They run until the rig closes."""
        new = [contender for contender in contenders if contender not in self.workers]
        for contender in new:
            await self.launch(contender)
        for contender in new:
            await self.workers[contender].ready()
        for contender in new:
            await self.run(contender, self.sizes.warm_up_workflows)

    async def run(
        self,
        contender: Contender,
        workflows: int,
        *,
        at_a_time: int | None = None,
        steps: int = STEPS_PER_WORKFLOW,
        local: bool = False,
    ) -> Batch:
        """Times `workflows` for one new organization, and checks its books."""
        job = await self.new_job(steps=steps, local=local or contender.local)
        batch = await self.run_job(contender, job, workflows, at_a_time)
        credits = batch.steps if contender.enforcement else 0
        return replace(batch, pending=self.books.verify(job["organization_id"], credits))

    async def run_job(
        self, contender: Contender, job: Job, workflows: int, at_a_time: int | None = None
    ) -> Batch:
        """Times `workflows`, from the first start to the last result."""
        steps = job["steps"]

        async def one() -> tuple[float, WorkflowHandle[Any, int]]:
            began = time.perf_counter()
            handle = await self.start_workflow(contender, job)
            async with self.watching(contender, steps):
                expect(f"{contender.title}: answers in a workflow", await handle.result(), steps)
            return time.perf_counter() - began, handle

        calls, cpu, began = self.provider_calls(), self.cpu_seconds(contender), time.perf_counter()
        ended = await in_flight(workflows, at_a_time or self.sizes.at_a_time, one)
        seconds, spent, total = time.perf_counter() - began, self.cpu_seconds(contender), workflows * steps
        expect(f"{contender.title}: provider calls", self.provider_calls() - calls, total)
        return Batch(
            steps=total,
            seconds=seconds,
            latencies_seconds=[latency for latency, _ in ended],
            cpu_ms_per_step={name: 1000 * (spent[name] - cpu[name]) / total for name in cpu},
            last_workflow=ended[-1][1],
        )

    async def new_job(
        self, *, steps: int = STEPS_PER_WORKFLOW, local: bool = False, stays_open: bool = False
    ) -> Job:
        payer = await self.books.new_organization()
        return Job(organization_id=payer, steps=steps, local=local, stays_open=stays_open)

    async def start_workflow(self, contender: Contender, job: Job) -> WorkflowHandle[Any, int]:
        queue = self._queue(contender)
        return await self.client.start_workflow(WORKFLOW, job, id=uuid.uuid4().hex, task_queue=queue)

    @asynccontextmanager
    async def watching(self, contender: Contender, steps: int) -> AsyncIterator[None]:
        """Bounds the wait for a workflow. A run timeout would give Temporal more timers to keep."""
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS + steps * _PATIENCE_PER_STEP_SECONDS):
                yield
        except (TimeoutError, WorkflowFailureError) as error:
            what = f"failed a workflow ({error.__cause__})"
            if isinstance(error, TimeoutError):
                what = "left a workflow unfinished"
            raise self.workers[contender].failure(f"({contender.title}) {what}") from None

    def provider_calls(self) -> int:
        with closing(HTTPConnection(HOST, self._provider_port, timeout=30)) as connection:
            connection.request("GET", "/counts")
            counts = json.load(connection.getresponse())
        answered: int = counts.pop("answered")
        expect("Requests that were not for the provider", counts, {})
        return answered

    async def environment(self, *, proxied: bool = False) -> dict[str, str]:
        """For a process that calls the provider, or a LiteLLM proxy in front of it."""
        origin = f"http://{HOST}:{self._provider_port}"
        if self._provider is None:
            command = [sys.executable, "-m", "benchmarks.provider", str(self._provider_port)]
            self._provider = self._program(command, {})
            await self._provider.ready()
        env = {**self.books.env, "OPENAI_BASE_URL": f"{origin}/v1", "HTTPS_PROXY": origin}
        return {**env, "OPENAI_BASE_URL": await self._start_proxy(env)} if proxied else env

    def _queue(self, contender: Contender) -> str:
        return f"{contender.name}-{self._id}"

    def own_queue(self, contender: Contender) -> str:
        return f"stepmeter-{self._queue(contender)}"

    async def launch(self, contender: Contender, *, new_payer: str = "") -> None:
        """With `new_payer`, a metered worker migrates the database and creates that organization itself."""
        env = await self.environment(proxied=contender == LITELLM)
        plans = {PLAN: {**PLANS[PLAN], **contender.rules}}
        settings: dict[str, object] = {"plans": plans, "enforcement": contender.enforcement}
        settings["task_queue"] = self.own_queue(contender)
        if self.relay:
            url = env["STEPMETER_DATABASE_URL"]
            env["STEPMETER_DATABASE_URL"] = url.replace(f":{self.postgres.port}/", f":{self.relay.port}/")
            # The sweep's statements belong to no step.
            settings["sweep_interval_seconds"] = 0
        env |= {
            "TEMPORAL_ADDRESS": self.temporal.address,
            "BENCH_TASK_QUEUE": self._queue(contender),
            "BENCH_SETTINGS": json.dumps(settings),
            "BENCH_SOURCE": str(contender.source),
            "BENCH_NEW_PAYER": new_payer,
        }
        command = [sys.executable, "-m", f"benchmarks.workers.{contender.module}"]
        self.workers[contender] = self._program(command, env | contender.env, contender.source)

    async def _start_proxy(self, env: Mapping[str, str]) -> str:
        port = choose_port()
        command = [str(environments.installed("litellm") / "litellm"), f"--host={HOST}", f"--port={port}"]
        command += [f"--config={environments.PEERS / 'litellm.yaml'}", "--num_workers=1"]
        self._proxy = self._program(command, {**env, **LITELLM_ENV})
        await self._proxy.ready(lambda: is_listening(port))
        return f"http://{HOST}:{port}/v1"

    def _program(self, command: list[str], env: Mapping[str, str], source: Path = CHECKOUT) -> Program:
        program = Program(command, env, source)
        self._stack.push_async_callback(asyncio.to_thread, program.stop)
        return program

    def cpu_seconds(self, contender: Contender) -> dict[str, float]:
        """The provider and the harness are left out, since a deployment runs neither."""
        postgres = server_with_argument(f"--port={self.postgres.port}")
        return {
            "Worker": cpu_seconds(self.workers[contender].process),
            "Temporal": cpu_seconds(server_with_argument(f"--port={self.temporal.port}")),
            "PostgreSQL": cpu_seconds(postgres) if contender.enforcement else 0,
            "Proxy": cpu_seconds(self._proxy.process) if self._proxy and contender == LITELLM else 0,
        }


@asynccontextmanager
async def open_rig(
    postgres: LocalPostgres,
    temporal: LocalTemporal,
    sizes: Sizes,
    *,
    counting: bool = False,
    migrated: bool = True,
) -> AsyncIterator[Rig]:
    """With `counting`, the workers reach PostgreSQL through `Rig.relay`."""
    async with AsyncExitStack() as stack:
        books = await stack.enter_async_context(new_books(postgres, migrated=migrated))
        relay = await stack.enter_async_context(CountingRelay(postgres.port)) if counting else None
        yield Rig(stack, await Client.connect(temporal.address), books, postgres, temporal, sizes, relay)


@asynccontextmanager
async def fresh_rig(
    sizes: Sizes, *, tuned: bool = True, counting: bool = False, migrated: bool = True
) -> AsyncIterator[Rig]:
    """A rig on new servers, so that a measure gives the same alone as after another."""
    tuning = FAST_DYNAMIC_CONFIG if tuned else None
    with LocalPostgres(durable=True) as postgres, LocalTemporal(ui=False, dynamic_config=tuning) as temporal:
        async with open_rig(postgres, temporal, sizes, counting=counting, migrated=migrated) as rig:
            yield rig
