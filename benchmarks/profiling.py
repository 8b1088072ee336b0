"""Samples a contender's worker with py-spy while it runs the throughput measure's workflows."""

import asyncio
import re
import signal
from collections import Counter
from pathlib import Path

from benchmarks import environments
from benchmarks.contenders import Contender
from benchmarks.errors import BenchmarkError
from benchmarks.report import table
from benchmarks.rig import Rig

_OUTPUT = Path(__file__).parents[1] / "build"
_SHOWN = 30
_PACKAGE = re.compile(r"\(([^/)]+)/")


async def profile(rig: Rig, contender: Contender) -> str:
    """Keeps the stacks in build/, in the folded format that flame graph viewers read."""
    program, stacks = environments.installed("py-spy") / "py-spy", _OUTPUT / f"{contender.name}.stacks"
    _OUTPUT.mkdir(exist_ok=True)
    await rig.start(contender)
    sampler = await asyncio.create_subprocess_exec(
        *(program, "record", f"--pid={rig.workers[contender].process.pid}", f"--output={stacks}"),
        # Only the thread that holds the interpreter's lock: the others are waiting, or in native code.
        *("--format=raw", "--nolineno", "--gil", "--nonblocking", "--rate=200"),
        stdout=asyncio.subprocess.DEVNULL,
        stderr=asyncio.subprocess.PIPE,
    )
    try:
        batch = await rig.run(contender, rig.sizes.workflows * rig.sizes.rounds)
    finally:
        if sampler.returncode is None:
            sampler.send_signal(signal.SIGINT)
        _, complaint = await sampler.communicate()
    if sampler.returncode:
        raise BenchmarkError(f"py-spy failed. It may need root to read the worker.\n{complaint.decode()}")
    cpu = ", ".join(f"{name} {ms:.2f} ms" for name, ms in batch.cpu_ms_per_step.items() if ms)
    heading = f"{contender.title}, CPU per step: {cpu}. The stacks are in {stacks}."
    return "\n\n".join([heading, *shares(stacks.read_text())])


def shares(folded: str) -> list[str]:
    """Tables of where the samples fell: by the innermost package, and under each function."""
    packages: Counter[str] = Counter()
    functions: Counter[str] = Counter()
    for line in folded.splitlines():
        stack, _, count = line.rpartition(" ")
        packages[(_PACKAGE.findall(stack) or ["other"])[-1]] += int(count)
        functions.update(dict.fromkeys(filter(None, stack.split(";")), int(count)))
    ours = Counter({name: count for name, count in functions.items() if "(stepmeter/" in name})
    parts = {"In the package": packages, "Under the function": functions, "Under Stepmeter's function": ours}
    total = packages.total()
    return [
        table([[title, "Samples"], *([name, f"{n / total:.1%}"] for name, n in counts.most_common(_SHOWN))])
        for title, counts in parts.items()
        if counts
    ]
