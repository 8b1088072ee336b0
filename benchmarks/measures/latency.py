"""One workflow's latency with `local=True`, on a Temporal server with its default settings."""

from statistics import median

from benchmarks.contenders import SOFT, UNMETERED, Contender
from benchmarks.report import Figure, Findings, ratios, with_spread
from benchmarks.rig import Rig
from benchmarks.rounds import interleaved


async def measure(rig: Rig) -> Findings:
    async def latency_ms(way: tuple[Contender, bool]) -> float:
        batch = await rig.run(way[0], rig.sizes.lone_workflows, at_a_time=1, local=way[1])
        return 1000 * median(batch.latencies_seconds)

    await rig.start(UNMETERED, SOFT)
    ways = [(UNMETERED, False), (SOFT, True), (SOFT, False), (UNMETERED, True)]
    times = await interleaved(ways, rig.sizes.rounds, latency_ms)
    name = "One workflow's latency with `local=True`, against the unmetered one"
    rows = [[each.title + ", local" * local, with_spread(ms)] for (each, local), ms in times.items()]
    return Findings(
        [Figure(name, ratios(times[SOFT, True], times[UNMETERED, False]), ("≤", 0.4))],
        [["One workflow alone", "ms"], *rows],
    )
