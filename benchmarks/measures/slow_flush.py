"""One organization's guard and track from two processes, when each flush takes 5 ms."""

import asyncio
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

from benchmarks.books import PLANS
from benchmarks.ledger_steps import LedgerRun
from benchmarks.report import Figure, Findings, with_spread
from benchmarks.rig import Rig
from benchmarks.rounds import in_flight, interleaved
from benchmarks.standby import flush_seconds, slow_standby
from stepmeter import Settings, Stepmeter

_FLUSH_SECONDS = 0.005
_AT_A_TIME = 100
"""In each process: a worker's default number of activity slots."""
_TARGETS = {"soft": 8, "strict": 4}


async def measure(rig: Rig) -> Findings:
    steps, loop = 2 * rig.sizes.ledger_steps, asyncio.get_running_loop()

    async def steps_per_second(enforcement: str) -> float:
        payer, start_at = await rig.books.new_organization(), time.time() + 0.3
        job = (rig.books.env, enforcement, payer, steps, start_at)
        ends = await asyncio.gather(*(loop.run_in_executor(pool, _take_steps, *job) for _ in range(2)))
        rig.books.verify(payer, 2 * steps)
        return 2 * steps / (max(ends) - start_at)

    async with slow_standby(rig.postgres, rig.books) as relay:
        for _ in range(3):
            relay.delay_seconds += _FLUSH_SECONDS - await flush_seconds(rig.books)
        while (flush := await flush_seconds(rig.books)) < _FLUSH_SECONDS:
            relay.delay_seconds += 0.0005
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            await steps_per_second("soft")
            rates = await interleaved(list(_TARGETS), rig.sizes.long_rounds, steps_per_second)
    name = "One organization from two processes, against one step per 5 ms flush"
    figures = [
        Figure(f"{name}, {kind}", [rate * _FLUSH_SECONDS for rate in rates[kind]], ("≥", least))
        for kind, least in _TARGETS.items()
    ]
    rows = [[kind, with_spread(each)] for kind, each in rates.items()]
    return Findings(figures, [[f"A lone commit took {1000 * flush:.1f} ms", "Steps/s"], *rows])


def _take_steps(env: dict[str, str], enforcement: str, payer: str, steps: int, start_at: float) -> float:
    """Returns when it ended."""

    async def main() -> float:
        async with Stepmeter(Settings.load(env=env, plans=PLANS, enforcement=enforcement)) as meter:
            run = LedgerRun(meter, payer)

            async def step() -> None:
                await run.track(await run.guard())

            await asyncio.sleep(start_at - time.time())
            await in_flight(steps, _AT_A_TIME, step)
            return time.time()

    return asyncio.run(main())
