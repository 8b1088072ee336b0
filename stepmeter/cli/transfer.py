"""`stepmeter import` and `stepmeter export`."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, blocking, figure, meter
from stepmeter.cli.files import Output, write_csv
from stepmeter.core.checks import UNLIMITED
from stepmeter.core.text import count, quoted
from stepmeter.records import ImportedOrganization

_MAX_NOTES = 20


@blocking
async def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV file with the columns id and plan.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show each balance, and change nothing.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Create or update organizations, with their plans and balances, from a CSV file."""
    from rich.progress import MofNCompleteColumn, Progress

    console = terminal.console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=console, transient=True)
    with bar if console.is_terminal else nullcontext():
        task = bar.add_task("Trying" if dry_run else "Importing", total=None)
        imported = await meter().organizations.import_csv(
            file, dry_run=dry_run, on_progress=lambda done, rows: bar.update(task, completed=done, total=rows)
        )
    if as_json:
        return terminal.show_json(imported)
    if dry_run:
        _show_balances(imported)
    noted = [each for each in imported if each.note]
    for each in noted if dry_run else noted[:_MAX_NOTES]:
        terminal.say(f"Line {each.line}, {quoted(each.id)}: {each.note}")
    if not dry_run and len(noted) > _MAX_NOTES:
        terminal.say(f"{len(noted) - _MAX_NOTES:,} more rows have a note. With --json, all are shown.")
    new = sum(each.is_new for each in imported)
    rows = f"{count(len(imported), 'organization')}: {new:,} new and {len(imported) - new:,} existing."
    terminal.say(f"Would import {rows} Nothing was changed." if dry_run else f"Imported {rows}")


@blocking
async def export(output: Output = None) -> None:
    """Write every organization with its balance, as a CSV file that `import` reads back."""
    await write_csv(meter().organizations.export_csv(), output)


def _show_balances(imported: Sequence[ImportedOrganization]) -> None:
    terminal.show_table(
        ["Organization", "Plan", ">Limit", ">Used", ">Extra", ">Remaining", "Period ends", "New"],
        [
            (
                each.id,
                each.plan,
                "unlimited" if each.limit == UNLIMITED else figure(each.limit),
                figure(each.used),
                figure(each.extra_remaining),
                "unlimited" if each.remaining is None else figure(each.remaining),
                each.period_end,
                "yes" if each.is_new else "no",
            )
            for each in imported
        ],
        empty="The file has no rows.",
    )
