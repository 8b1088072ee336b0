"""`stepmeter doctor`, for a person who sets Stepmeter up, and `stepmeter check`, for a monitor."""

from contextlib import AsyncExitStack
from enum import StrEnum
from functools import partial
from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, blocking, meter
from stepmeter.client.connection import connect

_STYLES = {"ok": "green", "warning": "yellow", "failed": "bold red", "skipped": "dim", "unknown": "dim"}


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


@blocking
async def check(
    only: Annotated[
        list[str] | None, typer.Option(metavar="CHECK", help="Such as worker or sweep. Can be repeated.")
    ] = None,
    metrics: Annotated[
        bool, typer.Option("--metrics", help="Print the figures for Prometheus, and exit 0.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check that events, payments and the sweep are being dealt with. Exits 1 unless all is well."""
    from stepmeter.reports import health

    with terminal.progress("Checking"):
        verdicts = await health.examine(meter()._store, partial(connect, meter().settings), only or ())
    if metrics:
        return typer.echo(health.as_metrics(verdicts), nl=False)
    if as_json:
        terminal.show_json([{"check": n, "status": v.state, "detail": v.detail} for n, v in verdicts.items()])
    for name, verdict in () if as_json else verdicts.items():
        state = terminal.cell(verdict.state.ljust(9), _STYLES[verdict.state])
        terminal.say(state, terminal.cell(name.ljust(19), "bold"), verdict.detail)
    if any(verdict.state != "ok" for verdict in verdicts.values()):
        raise typer.Exit(1)
