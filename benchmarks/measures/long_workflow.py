"""A workflow against one with a tenth of its steps."""

from benchmarks.contenders import SOFT
from benchmarks.report import Figure, Findings, ratios, with_spread
from benchmarks.rig import Rig
from benchmarks.rounds import interleaved


async def measure(rig: Rig) -> Findings:
    await rig.start(SOFT)
    short, long = rig.sizes.long_steps, 10 * rig.sizes.long_steps
    batches = await interleaved([short, long], rig.sizes.long_rounds, lambda n: rig.run(SOFT, 1, steps=n))
    seconds = {steps: [batch.seconds for batch in each] for steps, each in batches.items()}
    rows = [["One long workflow", "Seconds", "Worker ms per step", "Temporal ms per step", "Left to sweep"]]
    for steps, each in batches.items():
        cpu = (with_spread([one.cpu_ms_per_step[name] for one in each], 1) for name in ("Worker", "Temporal"))
        pending = sum(batch.pending for batch in each)
        rows.append([f"{steps:,} steps", with_spread(seconds[steps], 1), *cpu, str(pending)])
    name = f"Time of a {long:,}-step workflow against a {short:,}-step one"
    return Findings([Figure(name, ratios(seconds[long], seconds[short]), ("≤", 12))], rows)
