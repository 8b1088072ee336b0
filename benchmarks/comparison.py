"""Compares the CPU that a step takes for two contenders, precisely enough to see 3%.

A machine's speed drifts by far more than that from one second to the next, so the contenders run at the same
time, where the drift hits them alike. Each has servers of its own, which tells whose CPU is whose. A twin of
the first contender runs beside them. If the two twins do not come out equal, the comparison has no verdict.
"""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean

from benchmarks.contenders import Contender
from benchmarks.processes import starting_on_core
from benchmarks.ratio import Ratio, Verdict
from benchmarks.report import Findings, progress
from benchmarks.rig import Batch, Rig, fresh_rig
from benchmarks.sizes import STEPS_PER_WORKFLOW, Sizes
from benchmarks.workers.job import Job

_PAYER = "measured"


@dataclass(frozen=True)
class Comparison:
    title: str
    ours: Contender
    other: Contender
    target: float | None = None
    """The least that the ratio should be."""


@dataclass
class _Side:
    """A contender on its own servers, and what it has used so far."""

    contender: Contender
    rig: Rig
    batches: list[Batch] = field(default_factory=list)
    cpu_seconds: list[dict[str, float]] = field(default_factory=list)
    """A reading before the first round, and one after each."""

    async def run(self, workflows: int) -> None:
        job = Job(
            organization_id=_PAYER, steps=STEPS_PER_WORKFLOW, local=self.contender.local, stays_open=False
        )
        self.batches.append(await self.rig.run_job(self.contender, job, workflows))

    def cpu_seconds_by_round(self) -> list[float]:
        totals = [sum(reading.values()) for reading in self.cpu_seconds]
        return [after - before for before, after in pairwise(totals)]


async def compare(comparison: Comparison, sizes: Sizes) -> Findings:
    progress(f"  {comparison.title}")
    async with AsyncExitStack() as stack:
        # One core can be slower than another, so the servers all share one, and the workers another.
        with starting_on_core(0):
            sides = [
                _Side(contender, await stack.enter_async_context(fresh_rig(sizes, migrated=False)))
                for contender in (comparison.ours, comparison.ours, comparison.other)
            ]
        with starting_on_core(-1):
            for side in sides:
                await side.rig.launch(side.contender, new_payer=_PAYER)
        for side in sides:
            await side.rig.workers[side.contender].ready()
        await _run_rounds(sides, sizes)
        ours, twin, other = (side.cpu_seconds_by_round() for side in sides)
        costs = [await _costs(side) for side in sides]
    both = [fmean(pair) for pair in zip(ours, twin, strict=True)]
    verdict = Verdict(comparison.title, Ratio.of(other, both), Ratio.of(twin, ours), comparison.target)
    rows = [[side.contender.title, *row.values()] for side, row in zip(sides, costs, strict=True)]
    rows[1][0] = "Its twin"
    return Findings(details=[["CPU per step, in ms", *costs[0]], *rows], verdicts=[verdict])


async def _run_rounds(sides: list[_Side], sizes: Sizes) -> None:
    """In a round, every side runs the same number of workflows. The first round only warms them up."""

    async def run_round(number: int, workflows: int) -> None:
        first = number % len(sides)
        await asyncio.gather(*(side.run(workflows) for side in sides[first:] + sides[:first]))
        # Read once all have ended, so that what a server does after a workflow's result counts too.
        for side in sides:
            side.cpu_seconds.append(side.rig.cpu_seconds(side.contender))

    await run_round(0, sizes.warm_up_workflows)
    for number in range(sizes.comparison_rounds):
        await run_round(number, sizes.at_a_time)


async def _costs(side: _Side) -> dict[str, str]:
    """Checks the side's books, and returns its cells in the table of costs."""
    steps = [batch.steps for batch in side.batches]
    pending = side.rig.books.verify(_PAYER, sum(steps)) if side.contender.enforcement else 0
    first, last = side.cpu_seconds[0], side.cpu_seconds[-1]
    cpu_ms = {name: 1000 * (last[name] - first[name]) / sum(steps[1:]) for name in first}
    events = (await side.batches[-1].last_workflow.fetch_history()).events
    return {
        **{name: f"{ms:.2f}" for name, ms in cpu_ms.items()},
        "In all": f"{sum(cpu_ms.values()):.2f}",
        "Events": str(len(events)),
        "History kB": f"{sum(event.ByteSize() for event in events) / 1000:.1f}",
        "Left to sweep": str(pending),
    }
