"""`stepmeter demo` and `stepmeter dev`: the whole system on this machine."""

import logging
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from stepmeter import terminal
from stepmeter.cli.commands import number
from stepmeter.core.errors import ConfigurationError
from stepmeter.dev.lifetime import run_until_signalled, start_logging
from stepmeter.settings import Settings

_STARTING = "Starting PostgreSQL and Temporal"


def _port(purpose: str) -> Any:
    return number(f"The port of {purpose}, if it is free.", 0, 65_535)


def demo(
    exit_: Annotated[bool, typer.Option("--exit", help="Exit at the end, also on a terminal.")] = False,
    live: Annotated[
        bool, typer.Option("--live", help="Make a few small calls on OPENAI_API_KEY and ANTHROPIC_API_KEY.")
    ] = False,
) -> None:
    """Run a workflow, a refusal, an upgrade, an agent and a top-up on temporary servers."""
    _require_unix()
    from stepmeter.demo.providers import live_providers, stand_in_providers
    from stepmeter.dev.stack import local_stack
    from stepmeter.workbench.stand_in import around_the_proxy

    start_logging(logging.WARNING)
    os.environ.update(around_the_proxy())
    stays = sys.stdout.isatty() and not exit_
    with ExitStack() as resources:
        providers = live_providers() if live else resources.enter_context(stand_in_providers())
        with terminal.progress(_STARTING):
            stack = resources.enter_context(local_stack(meanwhile=_load_libraries))
        from stepmeter.demo.tour import tour

        # Stopping is how a demo that stays up ends; one that was to exit has been cut short.
        if run_until_signalled(tour(stack, providers, stays=stays), "Stopping.") and not stays:
            raise typer.Exit(130)


def dev(
    data_dir: Annotated[Path, typer.Option(help="Where the data is kept between runs.")] = Path(".stepmeter"),
    port: Annotated[int, _port("the dashboard, API and webhook")] = 8000,
    temporal_port: Annotated[int, _port("Temporal")] = 7233,
    ui_port: Annotated[int, _port("the Temporal UI")] = 8233,
    postgres_port: Annotated[int, _port("PostgreSQL")] = 14_432,
    stand_in: Annotated[
        bool, typer.Option("--stand-in", help="Answer for OpenAI and Anthropic on this machine, with no key.")
    ] = False,
) -> None:
    """Run PostgreSQL, Temporal, the worker and the dashboard for your own workflows."""
    _require_unix()
    from stepmeter.dev.stack import local_stack
    from stepmeter.workbench.stand_in import stand_in_variables

    start_logging(logging.WARNING)
    data_dir = data_dir.expanduser()
    ports = {"postgres_port": postgres_port, "temporal_port": temporal_port, "ui_port": ui_port}
    with ExitStack() as resources:
        provider = resources.enter_context(stand_in_variables()) if stand_in else None
        settings = Settings.load()
        with terminal.progress(_STARTING):
            stack = resources.enter_context(
                local_stack(data_dir, provider, meanwhile=_load_libraries, **ports)
            )
        from stepmeter.workbench.bench import stay_up

        run_until_signalled(stay_up(stack, settings, port, data_dir), f"Stopping. {data_dir} keeps the data.")


def _require_unix() -> None:
    if os.name != "posix":
        raise ConfigurationError("The local servers need Linux or macOS. Use WSL, or docker-compose.yml.")


def _load_libraries() -> None:
    """They take seconds to load, so the servers start meanwhile."""
    import stepmeter.workbench.bench  # noqa: F401
    from stepmeter.providers.gateway import Gateway

    Gateway().warm_up()
