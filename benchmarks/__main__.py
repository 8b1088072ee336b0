"""The command line. Markdown goes to standard output, and progress to standard error."""

import argparse
import asyncio
import os
import platform
import sys
import time
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks import contenders, environments, variants
from benchmarks.comparison import Comparison, compare
from benchmarks.errors import BenchmarkError
from benchmarks.measures import (
    actions,
    direct_call,
    first_page,
    hot_organization,
    large_answers,
    latency,
    long_past,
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
from benchmarks.rig import fresh_rig
from benchmarks.sizes import FULL, QUICK
from stepmeter import StepmeterError
from stepmeter.dev.conda import output_of
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import LocalTemporal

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
        large_answers,
        long_past,
        long_workflow,
        memory,
        actions,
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
    parser.add_argument(
        "--rounds", type=int, help=f"default: {FULL.rounds}, and {FULL.comparison_rounds} for throughput"
    )
    parser.add_argument("--no-peers", action="store_true", help="leave out pydantic-ai and LiteLLM")
    parser.add_argument("--contender", choices=_CONTENDERS, help="the only one to compare or to profile")
    variant = parser.add_mutually_exclusive_group()
    variant.add_argument("--commit", help="compare this checkout's throughput with that commit's")
    variant.add_argument("--plan", type=Path, help="compare the plan in this TOML file with a plain one")
    options = parser.parse_intermixed_args(arguments)
    for name in options.measures:
        if name not in commands:
            parser.error(f"there is no measure {name!r}; choose from {', '.join(commands)}")
    if options.rounds is not None and options.rounds < 2:
        parser.error("--rounds must be 2 or more")
    if options.commit or options.plan:
        if set(options.measures) - {"throughput"}:
            parser.error("--commit and --plan go only with the measure throughput")
        options.measures = ["throughput"]
    options.measures = list(dict.fromkeys(options.measures or MEASURES))
    if "throughput" in options.measures and not _CONTENDERS[options.contender or "soft"].enforcement:
        parser.error(f"throughput needs a metered --contender, and {options.contender} is not one")
    options.sizes = replace(QUICK if options.quick else FULL, with_peers=not options.no_peers)
    if rounds := options.rounds:
        options.sizes = replace(options.sizes, rounds=rounds, long_rounds=rounds, comparison_rounds=rounds)
    return options


def _comparisons(options: argparse.Namespace, folder: Path) -> list[Comparison]:
    contender = _CONTENDERS[options.contender or "soft"]
    if options.commit:
        return [variants.against_commit(contender, options.commit, folder)]
    if options.plan:
        return [variants.against_plain_plan(contender, options.plan)]
    if options.contender:
        return [next(each for each in throughput.COMPARISONS if each.ours == contender)]
    return [each for each in throughput.COMPARISONS if options.sizes.with_peers or not each.other.is_peer]


async def _run(options: argparse.Namespace) -> int:
    began, busy_percent = time.monotonic(), psutil.cpu_percent(1)
    findings: list[Findings] = []
    profiles, failures = [], []
    for name in options.measures:
        progress(f"{name} (at {time.monotonic() - began:.0f} s)")
        try:
            if name == "throughput":
                with TemporaryDirectory() as folder:
                    for comparison in _comparisons(options, Path(folder)):
                        findings.append(await compare(comparison, options.sizes))
                continue
            tuned = name not in ("latency", "one-off", "actions")
            async with fresh_rig(options.sizes, tuned=tuned, counting=name == "round-trips") as rig:
                if name == "profile":
                    profiles.append(await profile(rig, _CONTENDERS[options.contender or "soft"]))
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
    is_one_comparison = options.commit or options.plan or options.contender
    if options.sizes.with_peers and "throughput" in options.measures and not is_one_comparison:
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
