"""Comparisons of Stepmeter with itself: against another commit, and on a plan with more rules."""

import subprocess
import tomllib
from dataclasses import replace
from pathlib import Path

from benchmarks.comparison import Comparison
from benchmarks.contenders import CHECKOUT, Contender
from benchmarks.errors import BenchmarkError

_NO_SLOWER = 0.97


def against_commit(contender: Contender, commit: str, folder: Path) -> Comparison:
    """Unpacks that commit's package into `folder`. The harness and the dependencies stay this checkout's."""
    command = ["git", "archive", "--end-of-options", commit, "stepmeter"]
    archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        raise BenchmarkError(f"git cannot read the commit {commit!r}: {archive.stderr.decode().strip()}")
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    other = replace(contender, title=f"{contender.title} at {commit}", source=folder)
    return Comparison(f"{contender.title}: this checkout against {commit}", contender, other, _NO_SLOWER)


def against_plain_plan(contender: Contender, file: Path) -> Comparison:
    """`file` has the keys of one plan, in TOML, which are added to the plain plan's."""
    try:
        rules = tomllib.loads(file.read_text())
    except (OSError, ValueError) as error:
        raise BenchmarkError(f"The plan in {file} cannot be read: {error}") from None
    ours = replace(contender, title=f"{contender.title} with {file.name}", rules=rules)
    return Comparison(f"{ours.title}, against a plain plan", ours, contender)
