"""`python -m chaos`. Exits with 1 if a check fails."""

import argparse
import asyncio
import dataclasses
import json
import logging
import random
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from temporalio.runtime import LoggingConfig, Runtime, TelemetryConfig

from chaos.figures import figures
from chaos.judge import judge
from chaos.releases import RELEASES, Unavailable
from chaos.run import Options, run

_EXAMPLES_SHOWN = 5


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m chaos", description="Checks the charges under faults.")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="default: a random one")
    parser.add_argument("--steps", type=int, default=2000, help="at least this many reach the provider")
    parser.add_argument("--workers", type=int, default=3, help="worker processes")
    parser.add_argument("--at-once", type=int, default=24, help="workflows that run at a time")
    parser.add_argument(
        "--spacing", type=float, default=1, help="multiplies the steps between crashes; inf: none"
    )
    parser.add_argument(
        "--batch", type=int, default=0, help="one workflow in four makes up to so many cheap calls"
    )
    parser.add_argument("--no-upgrade", action="store_true", help="start on this release")
    parser.add_argument(
        "--break-idempotence", action="store_true", help="rig the journal so that a check fails"
    )
    parser.add_argument("--keep-logs", action="store_true", help="also when the run passes")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    options = parser.parse_args()
    if options.steps < 50 or options.workers < 2 or options.at_once < 1 or not options.spacing > 0:
        parser.error("give at least 50 --steps, 2 --workers and 1 --at-once, and a --spacing above 0")
    return options


def _previous(folder: Path) -> Path | None:
    try:
        return RELEASES[-1].unpack(folder)
    except Unavailable as error:
        print(f"This run has NO UPGRADE. {error}", file=sys.stderr)
        return None


def _show(counts: dict[str, dict[str, int]], verdict: dict[str, list[str]]) -> None:
    for heading, numbers in counts.items():
        print(f"\n{heading}")
        for name, number in numbers.items():
            print(f"{number:>8,}  {name}")
    print()
    for check, failures in verdict.items():
        print(f"FAILED  {check} ({len(failures):,})" if failures else f"ok      {check}")
        for failure in failures[:_EXAMPLES_SHOWN]:
            print(f"          {failure}")


def _plain(value: Any) -> object:
    if isinstance(value, set):
        return sorted(value)
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def main() -> int:
    options, started = _options(), time.monotonic()
    folder = Path(tempfile.mkdtemp(prefix="stepmeter-chaos-"))
    folder.chmod(0o711)  # PostgreSQL does not run as root.
    print(f"Seed {options.seed}. Logs: {folder}", file=sys.stderr)
    # Warnings that a server is down are no news here.
    logging.basicConfig(filename=folder / "driver.log")
    Runtime.set_default(Runtime(telemetry=TelemetryConfig(logging=LoggingConfig(filter="ERROR"))))
    previous = None if options.no_upgrade else _previous(folder)
    sizes = options.steps, options.workers, options.at_once, options.spacing, options.batch
    running = run(Options(options.seed, *sizes, options.break_idempotence, previous), folder)
    evidence = asyncio.run(asyncio.wait_for(running, 600 + options.steps))
    counts, verdict = figures(evidence), judge(evidence)
    if options.json:
        print(json.dumps({"seed": options.seed, "figures": counts, "checks": verdict}, indent=2))
    else:
        _show(counts, verdict)
    print(f"Finished in {time.monotonic() - started:.0f} s.", file=sys.stderr)
    has_failed = any(verdict.values())
    if has_failed or options.keep_logs:
        (folder / "evidence.json").write_text(json.dumps(evidence, default=_plain))
        print(f"The logs, both databases and evidence.json are in {folder}.", file=sys.stderr)
    else:
        shutil.rmtree(folder)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
