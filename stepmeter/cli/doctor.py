"""`stepmeter doctor`."""

from contextlib import AsyncExitStack
from enum import StrEnum
from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, blocking

_STYLES = {"ok": "green", "warning": "yellow", "failed": "bold red", "skipped": "dim"}


class Check(StrEnum):
    settings = "settings"
    database = "database"
    schema = "schema"
    temporal = "temporal"
    worker = "worker"
    sweep = "sweep"
    keys = "keys"
    stripe = "stripe"


@blocking
async def doctor(
    only: Annotated[
        list[Check] | None,
        typer.Option(metavar="CHECK", help=f"One of {', '.join(Check)}. Can be repeated."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check the installation, and say how to mend what is wrong. Exits 1 if a check fails."""
    from stepmeter.cli.doctor_checks import Examination

    findings = []
    async with AsyncExitStack() as stack:
        examination = Examination(stack)
        for check in [each for each in Check if not only or each in only]:
            with terminal.progress(f"Checking: {check}"):
                found = await examination.run(check)
            findings += [{"check": check, **vars(finding)} for finding in found]
            for finding in () if as_json else found:
                status = terminal.cell(finding.status.ljust(9), _STYLES[finding.status])
                terminal.say(status, terminal.cell(check.ljust(10), "bold"), finding.detail)
    if as_json:
        terminal.show_json(findings)
    if any(finding["status"] == "failed" for finding in findings):
        raise typer.Exit(1)
