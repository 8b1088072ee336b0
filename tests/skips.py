"""A pytest plugin: with `CI` set, a skip is a failure, because it would hide a check that should have run."""

import os
import re

import pytest

# No installation can give a machine these, so their tests may be skipped anywhere.
_EXCUSES = re.compile(
    r"shared/.* is absent"
    r"|cannot reach the download|set TEST_TIME_SKIPPING"
    r"|only root can|closed to other users|needs the parent-death signal"
)


def _fail_if_skipped(report):
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        _, _, reason = report.longrepr
        if not _EXCUSES.search(reason):
            report.outcome = "failed"
            report.longrepr = f"{reason}\nCI is set, so this test must run. See tests/skips.py."
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))
