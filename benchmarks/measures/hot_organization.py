"""Guard and track alone for one organization, against the end-to-end step rate."""

import time
from collections.abc import Awaitable, Callable
from functools import partial

from benchmarks.contenders import SOFT
from benchmarks.ledger_steps import LedgerRun
from benchmarks.report import Figure, Findings, ratios, with_spread
from benchmarks.rig import Rig
from benchmarks.rounds import in_flight, interleaved
from benchmarks.sizes import STEPS_PER_WORKFLOW
from stepmeter import Stepmeter

_WHOLE, _ALONE, _STRICT = "End to end", "Guard and track", "Guard and track, strict"


async def measure(rig: Rig) -> Findings:
    async def end_to_end() -> float:
        return (await rig.run(SOFT, rig.sizes.workflows)).steps_per_second

    await rig.start(SOFT)
    async with rig.books.meter("soft") as soft, rig.books.meter("strict") as strict:
        turns: dict[str, Callable[[], Awaitable[float]]] = {
            _WHOLE: end_to_end,
            _ALONE: partial(_steps_per_second, rig, soft, commits=False),
            _STRICT: partial(_steps_per_second, rig, strict, commits=False),
            # Commits take the same locks in another statement, so this is where a deadlock would show.
            "Guard, track and commit, strict": partial(_steps_per_second, rig, strict, commits=True),
        }
        for meter in (soft, strict):
            await _steps_per_second(rig, meter, commits=True, runs=rig.sizes.warm_up_workflows)
        rates = await interleaved(list(turns), rig.sizes.rounds, lambda name: turns[name]())
    name = "Guard and track for one organization, against the end-to-end rate"
    figures = [
        Figure(name, ratios(rates[_ALONE], rates[_WHOLE]), ("≥", 8)),
        Figure(f"{name}, strict", ratios(rates[_STRICT], rates[_WHOLE])),
        Figure("Deadlocks", [rig.books.deadlocks()], ("=", 0), unit=""),
    ]
    rows = [[title, with_spread(each)] for title, each in rates.items()]
    return Findings(figures, [["One organization", "Steps/s"], *rows])


async def _steps_per_second(rig: Rig, meter: Stepmeter, *, commits: bool, runs: int | None = None) -> float:
    payer = await rig.books.new_organization()
    runs = runs or rig.sizes.ledger_steps // STEPS_PER_WORKFLOW

    async def one() -> LedgerRun:
        run = LedgerRun(meter, payer)
        for _ in range(STEPS_PER_WORKFLOW):
            await run.track(await run.guard())
        if commits:
            await run.commit()
        return run

    began = time.perf_counter()
    ended = await in_flight(runs, rig.sizes.at_a_time, one)
    seconds = time.perf_counter() - began
    rig.books.verify(payer, runs * STEPS_PER_WORKFLOW)
    # Or the worker's sweep would find them during someone else's turn.
    for run in () if commits else ended:
        await run.commit()
    return runs * STEPS_PER_WORKFLOW / seconds
