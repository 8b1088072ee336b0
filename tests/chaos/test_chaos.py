"""Short runs of `make chaos`."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from chaos.plan import KINDS

pytestmark = pytest.mark.timeout(480)


def chaos(*options):
    done = subprocess.run(
        [sys.executable, "-m", "chaos", "--json", "--workers=2", *options],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.stdout, done.stderr
    report = json.loads(done.stdout)
    return done.returncode, report["figures"], {name: why for name, why in report["checks"].items() if why}


def test_the_promise_holds_under_every_fault():
    code, figures, failed = chaos("--seed=1", "--steps=150")

    assert (failed, code) == ({}, 0)
    assert figures["steps"]["reached the provider"] >= 150
    assert figures["steps"]["delivered"] > 0
    assert set(figures["kinds"]) >= set(KINDS)
    assert set(figures["faults"]) == {
        "worker SIGKILL",
        "worker SIGTERM",
        "PostgreSQL crash",
        "PostgreSQL restart",
        "Temporal crash",
    }


def test_the_check_fails_when_the_journal_is_not_idempotent():
    code, _, failed = chaos("--seed=1", "--steps=50", "--break-idempotence")

    assert code == 1
    assert "no step charged twice" in failed
