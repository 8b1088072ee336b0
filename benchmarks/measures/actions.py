"""The actions that Temporal Cloud would bill for calls and for an idle month, and idle transactions."""

import asyncio
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack
from datetime import datetime, timedelta
from typing import NamedTuple

import psycopg
from temporalio.client import Client

from benchmarks import billed
from benchmarks.books import new_books
from benchmarks.contenders import SOFT
from benchmarks.errors import BenchmarkError, expect
from benchmarks.report import Figure, Findings
from benchmarks.rig import Rig
from benchmarks.scripted import MODEL as SCRIPTED_MODEL
from benchmarks.scripted import scripted_worker
from benchmarks.workers.job import ANSWER, MODEL, PROMPT
from stepmeter import Settings, Stepmeter, invoke, read_stream, stream_invoke
from stepmeter.core.text import count
from stepmeter.testing import Answer
from stepmeter.worker import own_worker

_MONTH_SECONDS = 30 * 86_400
_USD_PER_ACTION = 50 / 1_000_000
_RENEWAL = "grpc_UpdateSchedule"
_SETTLING_SECONDS = 12
_TEN_SECONDS = Answer(" ".join(["word"] * 500), chunk_delay=timedelta(milliseconds=20))


class _Deployment(NamedTuple):
    workers: int
    task_queue: str
    database: str


async def measure(rig: Rig) -> Findings:
    # The idle deployment comes first, while nothing else uses the server.
    idle = await _idle(rig)
    calls, streams = await count_calls(rig), await count_streams(rig)
    header = ["Actions of", "Count", "Dollars", "Types"]
    return Findings(
        [*idle.figures, *calls.figures, *streams.figures],
        [header, *calls.details, *streams.details, *idle.details],
    )


async def count_calls(rig: Rig) -> Findings:
    await rig.start(SOFT)
    payer, queue = await rig.books.new_organization(), rig.own_queue(SOFT)

    async def invoked() -> None:
        result = await invoke(
            rig.client, PROMPT, model=f"openai:{MODEL}", organization_id=payer, task_queue=queue
        )
        expect("The answer", result.text, ANSWER)

    calls: dict[str, Callable[[], Awaitable[object]]] = {
        "a workflow with one `llm_step`": lambda: rig.run(SOFT, 1, steps=1),
        "a workflow with five": lambda: rig.run(SOFT, 1, steps=5),
        "a workflow with five local steps": lambda: rig.run(SOFT, 1, steps=5, local=True),
        "`invoke`": invoked,
    }
    return await _count(rig, calls)


async def count_streams(rig: Rig) -> Findings:
    """Each stream lasts ten seconds, at 50 tokens a second."""

    async def invoked() -> None:
        events = stream_invoke(worker.client, PROMPT, model=SCRIPTED_MODEL, organization_id="acme")
        expect("The stream", "".join([each.text async for each in events]), _TEN_SECONDS.text)

    async def read() -> None:
        events = read_stream(worker.client, (await worker.start_step(stream=True)).id)
        expect("The stream", "".join([each.text async for each in events]), _TEN_SECONDS.text)

    async with scripted_worker(rig) as worker:
        worker.provider.script(_TEN_SECONDS, _TEN_SECONDS)
        calls = {"a ten-second `stream_invoke`": invoked, "a ten-second `llm_step` with a reader": read}
        return await _count(rig, calls, most=40)


async def _count(
    rig: Rig, calls: Mapping[str, Callable[[], Awaitable[object]]], most: int | None = None
) -> Findings:
    figures, rows = [], []
    await asyncio.sleep(3)  # So that the worker's start and its warm-up are not counted.
    for name, call in calls.items():
        before = billed.actions(rig.temporal)
        await call()
        await asyncio.sleep(1.5)  # The server publishes its counters once a second.
        spent = billed.actions(rig.temporal) - before
        del spent[_RENEWAL]  # The worker renews its lease whether or not it is called.
        figures.append(Figure(f"Actions of {name}", [spent.total()], ("≤", most) if most else None, unit=""))
        rows.append(_row(name, spent.total(), spent))
    return Findings(figures, rows)


async def _idle(rig: Rig) -> Findings:
    """Watches two deployments, each with one Stripe price, and works out their months from that."""
    async with AsyncExitStack() as stack:
        admin = stack.enter_context(psycopg.connect(rig.postgres.url, autocommit=True))
        deployments = [await _deploy(rig, stack, workers) for workers in (1, 3)]
        await asyncio.sleep(_SETTLING_SECONDS)
        before, began = billed.actions(rig.temporal), time.monotonic()
        transactions = [billed.transactions(admin, each.database) for each in deployments]
        renewals: list[set[datetime]] = [set() for _ in deployments]
        while time.monotonic() - began < rig.sizes.idle_seconds:
            for each, seen in zip(deployments, renewals, strict=True):
                info = (await rig.client.get_schedule_handle(f"{each.task_queue}-lease").describe()).info
                seen.add(info.last_updated_at or info.created_at)
            await asyncio.sleep(2)
        seconds, spent = time.monotonic() - began, billed.actions(rig.temporal) - before
        per_minute = [
            (billed.transactions(admin, each.database) - earlier) * 60 / seconds
            for each, earlier in zip(deployments, transactions, strict=True)
        ]
    # Only a few renewals fall in the window, so their spacing gives their rate. Any other action, and any
    # renewal that lost a race, is charged in full to both deployments.
    others = max(billed.without_scheduler(spent).total() - sum(len(seen) - 1 for seen in renewals), 0)
    figures, rows = [], []
    for each, seen, rate in zip(deployments, renewals, per_minute, strict=True):
        if len(seen) < 2:
            raise BenchmarkError(f"The lease was not renewed in {seconds:.0f} seconds.")
        spacing = (max(seen) - min(seen)).total_seconds() / (len(seen) - 1)
        month = round(_MONTH_SECONDS / spacing + _MONTH_SECONDS * others / seconds)
        who = count(each.workers, "worker")
        figures.append(Figure(f"Actions of 30 idle days, {who}", [month], ("≤", 45_000), unit=""))
        figures.append(Figure(f"Idle transactions a minute, {who}", [round(rate)], unit=""))
        rows.append(_row(f"30 idle days, {who}", month, Counter()))
    return Findings(figures, [*rows, _row(f"both, in {seconds:.0f} idle seconds", spent.total(), spent)])


async def _deploy(rig: Rig, stack: AsyncExitStack, workers: int) -> _Deployment:
    books, queue = await stack.enter_async_context(new_books(rig.postgres)), uuid.uuid4().hex
    settings = Settings.load(
        env=books.env, task_queue=queue, plans={"growth": {"stripe_prices": ["price_1"]}}
    )
    for _ in range(workers):
        meter = await stack.enter_async_context(Stepmeter(settings))
        await stack.enter_async_context(own_worker(await Client.connect(rig.temporal.address), meter))
    return _Deployment(workers, queue, books.connection.info.dbname)


def _row(name: str, total: float, types: Counter[str]) -> list[str]:
    listed = ", ".join(f"{number} {kind}" for kind, number in sorted(types.items()))
    return [name, f"{total:,.0f}", f"{total * _USD_PER_ACTION:.5f}", listed]
