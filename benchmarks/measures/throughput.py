"""Steps per second against an unmetered activity and the peers, and the CPU that a step takes."""

from statistics import median

from benchmarks.contenders import (
    AGENT,
    ALL,
    LITELLM,
    LOCAL,
    METERED_AGENT,
    SOFT,
    STRICT,
    UNMETERED,
    Contender,
)
from benchmarks.report import Figure, Findings, ratios, with_spread
from benchmarks.rig import Batch, Rig
from benchmarks.rounds import interleaved

_COMPARISONS = (
    ("Steps/s against an unmetered activity", SOFT, UNMETERED, 0.9),
    ("Steps/s against an unmetered activity, strict", STRICT, UNMETERED, 0.87),
    ("Steps/s with `local=True`, against an unmetered activity", LOCAL, UNMETERED, 1.3),
    ("Pydantic AI's steps/s with `meter_sdk_calls`, against without", METERED_AGENT, AGENT, 0.9),
    ("Steps/s against an unmetered activity through LiteLLM", SOFT, LITELLM, None),
)


async def measure(rig: Rig, among: tuple[Contender, ...] = ALL) -> Findings:
    contenders = [each for each in among if rig.sizes.with_peers or not each.is_peer]
    await rig.start(*contenders)
    batches = await interleaved(contenders, rig.sizes.rounds, lambda each: rig.run(each, rig.sizes.workflows))
    rates = {each: [batch.steps_per_second for batch in batches[each]] for each in contenders}
    figures = [
        Figure(name, ratios(rates[ours], rates[other]), ("≥", least) if least else None)
        for name, ours, other, least in _COMPARISONS
        if ours in rates and other in rates
    ]
    spenders = (f"{name} ms" for name in batches[SOFT][0].cpu_ms_per_step)
    headings = ["Throughput, and CPU per step", "Steps/s", *spenders, "Events", "History kB", "Left to sweep"]
    rows = [[each.title, with_spread(rates[each]), *await _costs(batches[each])] for each in contenders]
    return Findings(figures, [headings, *rows])


async def _costs(batches: list[Batch]) -> list[str]:
    cpu_ms = [median(batch.cpu_ms_per_step[name] for batch in batches) for name in batches[0].cpu_ms_per_step]
    events = (await batches[-1].last_workflow.fetch_history()).events
    return [
        *(f"{each:.2f}" for each in cpu_ms),
        str(len(events)),
        f"{sum(event.ByteSize() for event in events) / 1000:.1f}",
        str(sum(batch.pending for batch in batches)),
    ]
