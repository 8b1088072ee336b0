"""The command line. Markdown goes to standard output, and progress to standard error."""

import argparse
import asyncio
import os
import platform
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from importlib.metadata import version

import psutil

from benchmarks import contenders, environments
from benchmarks.errors import BenchmarkError
from benchmarks.measures import (
    direct_call,
    first_page,
    hot_organization,
    latency,
    long_workflow,
    memory,
    one_off,
    round_trips,
    slow_flush,
    table_size,
    throughput,
    upkeep,
    waiting,
)
from benchmarks.profiling import profile
from benchmarks.report import Findings, markdown, progress
from benchmarks.rig import Rig, open_rig
from benchmarks.sizes import FULL, QUICK, Sizes
from stepmeter import StepmeterError
from stepmeter.dev.conda import output_of
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import FAST_DYNAMIC_CONFIG, LocalTemporal

MEASURES = {
    module.__name__.rpartition(".")[2].replace("_", "-"): module
    for module in (
        throughput,
        latency,
        direct_call,
        one_off,
        round_trips,
        hot_organization,
        slow_flush,
        upkeep,
        waiting,
        table_size,
        first_page,
        long_workflow,
        memory,
    )
}
_CONTENDERS = {contender.name: contender for contender in contenders.ALL}


def parse(arguments: list[str]) -> argparse.Namespace:
    commands = {name: module.__doc__ for name, module in MEASURES.items()}
    commands["profile"] = "Where a worker spends its time. It is not among the default ones."
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Measures what metering costs, on servers that it starts on this machine.",
        epilog="measures:\n" + "\n".join(f"  {name:18}{purpose}" for name, purpose in commands.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("measures", nargs="*", metavar="measure", help="default: all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    parser.add_argument("--rounds", type=int, help=f"default: {FULL.rounds}")
    parser.add_argument("--no-peers", action="store_true", help="leave out pydantic-ai and LiteLLM")
    parser.add_argument("--contender", choices=_CONTENDERS, default="soft", help="whose worker to profile")
    options = parser.parse_intermixed_args(arguments)
    for name in options.measures:
        if name not in commands:
            parser.error(f"there is no measure {name!r}; choose from {', '.join(commands)}")
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    options.measures = list(dict.fromkeys(options.measures or MEASURES))
    options.sizes = replace(QUICK if options.quick else FULL, with_peers=not options.no_peers)
    if options.rounds:
        options.sizes = replace(options.sizes, rounds=options.rounds, long_rounds=options.rounds)
    return options


@asynccontextmanager
async def _fresh_rig(name: str, sizes: Sizes) -> AsyncIterator[Rig]:
    """New servers, so that a measure gives the same alone as after another."""
    tuning = None if name in ("latency", "one-off") else FAST_DYNAMIC_CONFIG
    with LocalPostgres(durable=True) as postgres, LocalTemporal(ui=False, dynamic_config=tuning) as temporal:
        async with open_rig(postgres, temporal, sizes, counting=name == "round-trips") as rig:
            yield rig


async def _run(options: argparse.Namespace) -> int:
    began, busy_percent = time.monotonic(), psutil.cpu_percent(1)
    findings: list[Findings] = []
    profiles, failures = [], []
    for name in options.measures:
        progress(f"{name} (at {time.monotonic() - began:.0f} s)")
        try:
            async with _fresh_rig(name, options.sizes) as rig:
                if name == "profile":
                    profiles.append(await profile(rig, _CONTENDERS[options.contender]))
                else:
                    findings.append(await MEASURES[name].measure(rig))
        except (BenchmarkError, StepmeterError) as error:
            progress(f"{name} failed. {error}")
            failures.append(name)
    conditions = _conditions(options, time.monotonic() - began, busy_percent, failures)
    print(conditions, *([markdown(findings)] if findings else []), *profiles, sep="\n\n")
    return 1 if failures else 0


def _conditions(options: argparse.Namespace, seconds: float, busy_percent: float, failures: list[str]) -> str:
    ours = ("temporalio", "openai")
    versions = [f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in ours)]
    for program in (LocalTemporal().binary, LocalPostgres().bin_dir / "postgres"):
        versions.append(output_of(program, "--version").strip())
    if options.sizes.with_peers and "throughput" in options.measures:
        versions.append(f"pydantic-ai-slim {version('pydantic-ai-slim')}")
        versions.append(f"litellm {environments.pinned_version('litellm', 'litellm')}")
    lines = [
        f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores ({busy_percent:.0f}% busy "
        f"before the run), {psutil.virtual_memory().total / 2**30:.0f} GiB. "
        f"The run took {seconds / 60:.1f} minutes.",
        f"{', '.join(versions)}.",
    ]
    if options.quick:
        lines.append("**A quick run: too small for its times to be held against the targets.**")
    if failures:
        lines.append(f"**Failed, and left out: {', '.join(failures)}.**")
    return "\n".join(lines)


if __name__ == "__main__":
    try:
        sys.exit(asyncio.run(_run(parse(sys.argv[1:]))))
    except KeyboardInterrupt:
        sys.exit(130)
