"""Database round trips per step and per commit, counted on the wire."""

from benchmarks.contenders import SOFT, STRICT, Contender
from benchmarks.report import Figure, Findings
from benchmarks.rig import Rig

_FEW, _MORE = 2, 7


async def measure(rig: Rig, among: tuple[Contender, ...] = (SOFT, STRICT)) -> Findings:
    """Two lengths of workflow tell what grows with the steps from what comes once."""
    await rig.start(*among)
    per_step, per_commit = [], []
    rows = [["Round trips of one workflow", f"{_FEW} steps", f"{_MORE} steps"]]
    for contender in among:
        for local in (False, True):
            few, more = [await _count(rig, contender, steps, local) for steps in (_FEW, _MORE)]
            per_step.append((more - few) / (_MORE - _FEW))
            per_commit.append(few - _FEW * per_step[-1])
            rows.append([contender.title + ", local" * local, str(few), str(more)])
    figures = [
        Figure("Database round trips per step", per_step, ("=", 2), unit=""),
        Figure("Database round trips per commit", per_commit, ("=", 1), unit=""),
    ]
    return Findings(figures, rows)


async def _count(rig: Rig, contender: Contender, steps: int, local: bool) -> int:
    assert rig.relay is not None
    before = rig.relay.round_trips
    await rig.run(contender, 1, steps=steps, local=local)
    return rig.relay.round_trips - before
