"""`python -m chaos`. Exits with 1 if a check fails."""

import argparse
import asyncio
import json
import logging
import random
import shutil
import sys
import tempfile
import time
from pathlib import Path

from temporalio.runtime import LoggingConfig, Runtime, TelemetryConfig

from chaos.figures import figures
from chaos.judge import Evidence, judge
from chaos.run import run

_EXAMPLES_SHOWN = 5


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m chaos", description="Checks the charges under faults.")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="default: a random one")
    parser.add_argument("--steps", type=int, default=2000, help="at least this many reach the provider")
    parser.add_argument("--workers", type=int, default=3, help="worker processes")
    parser.add_argument(
        "--break-idempotence", action="store_true", help="rig the journal so that a check fails"
    )
    parser.add_argument("--keep-logs", action="store_true", help="also when the run passes")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    options = parser.parse_args()
    if options.steps < 50 or options.workers < 1:
        parser.error("give at least 50 --steps and 1 --workers")
    return options


async def _evidence(options: argparse.Namespace, folder: Path) -> Evidence:
    async with asyncio.timeout(300 + options.steps):
        return await run(
            options.seed, options.steps, options.workers, folder, break_idempotence=options.break_idempotence
        )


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


def _plain(value: object) -> object:
    return sorted(value) if isinstance(value, set) else vars(value)


def main() -> int:
    options, started = _options(), time.monotonic()
    folder = Path(tempfile.mkdtemp(prefix="stepmeter-chaos-"))
    print(f"Seed {options.seed}. Logs: {folder}", file=sys.stderr)
    # Warnings that a server is down are no news here.
    logging.basicConfig(filename=folder / "driver.log")
    Runtime.set_default(Runtime(telemetry=TelemetryConfig(logging=LoggingConfig(filter="ERROR"))))
    evidence = asyncio.run(_evidence(options, folder))
    counts, verdict = figures(evidence), judge(evidence)
    if options.json:
        print(json.dumps({"seed": options.seed, "figures": counts, "checks": verdict}, indent=2))
    else:
        _show(counts, verdict)
    print(f"Finished in {time.monotonic() - started:.0f} s.", file=sys.stderr)
    has_failed = any(verdict.values())
    if has_failed or options.keep_logs:
        (folder / "evidence.json").write_text(json.dumps(evidence, default=_plain))
    else:
        shutil.rmtree(folder)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
