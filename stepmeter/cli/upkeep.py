"""`stepmeter migrate`, `sweep` and `audit`."""

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, blocking, meter
from stepmeter.client.connection import connect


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
