"""With `CI` set, a test that lacks a release, a program or a package fails."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = """
import pytest
from chaos.releases import Release
from tests.releases import unpacked

def test_in_a_shallow_clone(tmp_path):
    unpacked(Release("0.0.0", "0" * 40, "0001"), tmp_path)

@pytest.mark.skipif(True, reason="pgbouncer is not installed")
def test_without_a_program(): ...

@pytest.mark.skip(reason="../shared/recorded/stripe is absent")
def test_without_other_peoples_data(): ...
"""


@pytest.mark.parametrize(
    ("ci", "summary"), [("", "4 skipped in"), ("true", "1 failed, 1 skipped, 2 errors in")]
)
def test_a_skip_fails_only_in_ci_and_only_for_what_should_be_there(tmp_path, ci, summary):
    (tmp_path / "test_some.py").write_text(TESTS)
    (tmp_path / "test_whole.py").write_text("import pytest\npytest.importorskip('an_absent_package')")
    env = {"CI": ci, "PYTHONPATH": str(Path(__file__).parents[1]), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}

    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "tests.skips", "--continue-on-collection-errors"],
        cwd=tmp_path,
        env=os.environ | env,
        capture_output=True,
        text=True,
    )

    assert done.stdout.splitlines()[-1].startswith(summary), done.stdout
