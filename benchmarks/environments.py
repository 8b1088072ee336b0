"""Installs LiteLLM and py-spy into environments of their own, since LiteLLM needs an older OpenAI SDK."""

import subprocess
import sys
from pathlib import Path

from benchmarks.errors import BenchmarkError
from benchmarks.report import progress

PEERS = Path(__file__).parent / "peers"
_ENVIRONMENTS = Path(__file__).parents[1] / ".venv-peers"


def installed(peer: str) -> Path:
    """The `bin` folder of an environment that has exactly what peers/`peer`.txt pins."""
    folder, pins = _ENVIRONMENTS / peer, PEERS / f"{peer}.txt"
    stamp = folder / pins.name
    if not stamp.exists() or stamp.read_text() != pins.read_text():
        progress(f"Installing {peer} into {folder}")
        # Wheels only and no resolver, so that nothing unpinned arrives and no package's code runs.
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--only-binary=:all:", "-r", str(pins)]
        create = [sys.executable, "-m", "venv", "--clear", str(folder)]
        for command in (create, [str(folder / "bin/python"), *install]):
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                remedy = "" if peer == "py-spy" else " Pass --no-peers to measure without it."
                raise BenchmarkError(f"{peer} could not be installed.{remedy}\n{done.stderr[-2000:]}")
        stamp.write_text(pins.read_text())
    return folder / "bin"


def pinned_version(peer: str, package: str) -> str:
    lines = (PEERS / f"{peer}.txt").read_text().splitlines()
    return next(line.partition("==")[2] for line in lines if line.startswith(f"{package}=="))
