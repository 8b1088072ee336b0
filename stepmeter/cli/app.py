"""Every command, under the heading that `--help` lists it in."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli import (
    billing,
    books,
    doctor,
    encryption,
    grants,
    keys,
    links,
    local,
    models,
    organizations,
    quota,
    servers,
    transfer,
    upkeep,
    usage,
)

app = typer.Typer(
    no_args_is_help=True, add_completion=False, context_settings={"help_option_names": ["-h", "--help"]}
)


def _show_version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"stepmeter {version('stepmeter')}")
        raise typer.Exit


@app.callback()
def stepmeter(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Meters AI calls in Temporal workflows by the credit."""


def _add(heading: str, *commands: Callable[..., None]) -> None:
    for command in commands:
        app.command(rich_help_panel=heading)(command)


_add("Try it", local.demo, local.dev)
_add("Run it", upkeep.migrate, servers.worker, servers.serve, upkeep.sweep, upkeep.audit)
_add("Run it", doctor.doctor, doctor.check, upkeep.leave)
app.command("import", rich_help_panel="Customers")(transfer.import_)
_add("Customers", transfer.export)
quota.app.command()(books.entries)
for _command in (books.explain, books.statement, books.providers):
    usage.app.command()(_command)
for _group in (organizations, quota, usage, keys, encryption, grants, models, billing, links):
    app.add_typer(_group.app, name=_group.__name__.rpartition(".")[2], rich_help_panel="Customers")
