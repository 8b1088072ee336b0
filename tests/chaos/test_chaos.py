"""Short runs of `make chaos`."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from chaos.plan import KINDS, Stage
from chaos.releases import RELEASES
from tests.releases import unpacked

pytestmark = pytest.mark.timeout(480)


def chaos(*options):
    done = subprocess.run(
        [sys.executable, "-m", "chaos", "--json", "--workers=2", *options],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.stdout, done.stderr
    if "--break-idempotence" in options and done.returncode:
        shutil.rmtree(re.findall("Logs: (.+)", done.stderr)[0])
    report = json.loads(done.stdout)
    return done.returncode, report["figures"], {name: why for name, why in report["checks"].items() if why}


def test_the_promise_holds_under_every_fault_and_through_the_upgrade(tmp_path):
    code, figures, failed = chaos("--seed=1", "--steps=150", "--at-once=12", "--batch=10")

    assert (failed, code) == ({}, 0)
    assert figures["steps"]["reached the provider"] >= 150
    assert figures["steps"]["delivered"] > 0
    assert set(figures["kinds"]) >= {*KINDS, "waiting", "turn", "sdk-agent"}
    assert figures["runs"]["waits for credits"] > 0
    assert figures["runs"]["waits for a turn"] > 0
    assert set(figures["Stripe"]) >= {"top-ups paid", "overage invoices paid", "times that all keys expired"}
    assert set(figures["Stripe"]) >= {"slow bank debits", "invoice items that arrived late"}
    assert any(way.startswith("by the operator") for way in figures["workflows refunded"])
    assert set(figures["faults"]) == {
        "worker SIGKILL",
        "worker SIGTERM",
        "PostgreSQL crash",
        "PostgreSQL restart",
        "Temporal crash",
    }
    unpacked(RELEASES[-1], tmp_path)  # Without that release, the run had no upgrade, so the rest is skipped.
    assert set(figures["steps by stage of the upgrade"]) == set(map(str, Stage))


def test_the_check_fails_when_the_journal_is_not_idempotent():
    code, _, failed = chaos(
        "--seed=1", "--steps=50", "--at-once=8", "--spacing=inf", "--no-upgrade", "--break-idempotence"
    )

    assert code == 1
    assert "no step charged twice" in failed
