"""`stepmeter migrate`, `sweep`, `audit` and `leave`."""

from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, Yes, blocking, confirm, meter
from stepmeter.client.connection import connect
from stepmeter.core.text import count


@blocking
async def migrate(as_json: AsJson = False) -> None:
    """Bring the database schema up to date. Several can run at once."""
    from stepmeter.db.schema import current_revision

    with terminal.progress("Migrating"):
        before = await current_revision(meter()._store.database)
        await meter().migrate()
        after = await current_revision(meter()._store.database)
    sentence = f"The schema is {'already' if before == after else 'now'} at revision {after}."
    terminal.show_outcome(sentence, {"previous_revision": before, "revision": after}, as_json)


@blocking
async def sweep(as_json: AsJson = False) -> None:
    """Commit what closed and long runs have left in the journal, now."""
    with terminal.progress("Sweeping"):
        report = await meter().sweep(await connect(meter().settings))
    terminal.show_counts(vars(report), as_json)


@blocking
async def audit(as_json: AsJson = False) -> None:
    """Recount every balance from the usage rows and the journal. Exits 1 if one is wrong."""
    with terminal.progress("Recounting"):
        discrepancies = await meter().audit()
    if as_json:
        terminal.show_json(discrepancies)
    elif not discrepancies:
        terminal.say("The books are right: counters equal usage rows plus the journal; no hold is orphaned.")
    else:
        for each in discrepancies:
            payer = terminal.cell(f'Organization "{each.organization_id}"', "bold red")
            terminal.say(payer, f": {each.problem}.")
    if discrepancies:
        raise typer.Exit(1)


@blocking
async def leave(
    terminate: Annotated[
        bool, typer.Option("--terminate", help="Also end the workflows that have work to finish.")
    ] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Delete Stepmeter's schedules from Temporal and end its workflows. The database stays as it is."""
    from stepmeter.activities.schedules import leave as leave_temporal

    confirm("Delete Stepmeter's schedules, and end its workflows?", yes)
    with terminal.progress("Leaving"):
        removed = await leave_temporal(meter()._store, await connect(meter().settings), terminate=terminate)
    schedules, workflows = (
        count(len(removed.schedules), "schedule"),
        count(len(removed.workflows), "workflow"),
    )
    terminal.show_outcome(f"Deleted {schedules} and ended {workflows}.", removed, as_json)
