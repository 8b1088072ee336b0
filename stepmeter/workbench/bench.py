"""Stepmeter's own worker and the web service, on a local stack."""

import shlex
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from temporalio.client import Client

from stepmeter import terminal
from stepmeter.accounts import lease
from stepmeter.client.connection import data_converter
from stepmeter.core.errors import ConfigurationError
from stepmeter.dev.lifetime import for_ever
from stepmeter.dev.ports import HOST, choose_port
from stepmeter.dev.stack import Stack
from stepmeter.meter import Stepmeter
from stepmeter.settings import Settings
from stepmeter.web import operator_link
from stepmeter.web.server import listen, serving
from stepmeter.worker import StepmeterPlugin, own_worker


@dataclass(frozen=True)
class Workbench:
    meter: Stepmeter
    client: Client
    url: str
    """The web service's."""

    def dashboard(self) -> str:
        return operator_link(self.meter, base_url=self.url, expires_in=timedelta(days=7))


@asynccontextmanager
async def workbench(stack: Stack, settings: Settings, port: int = 0) -> AsyncIterator[Workbench]:
    """The stack replaces whatever database and Temporal the settings name, which may be production's."""
    local = Settings.load(env=stack.env)
    replaced = ("database_url", "encryption_keys", "api_token", "temporal")
    secrets = settings.secrets.model_copy(update={name: getattr(local.secrets, name) for name in replaced})
    own = {"secrets": secrets, "temporal_ui_url": local.temporal_ui_url, "embedded_worker": False}
    with _listener(port) as listener:
        async with Stepmeter(settings.model_copy(update=own)) as meter:
            await meter.migrate()
            client = await Client.connect(
                stack.temporal.address,
                data_converter=data_converter(meter.settings),
                plugins=[StepmeterPlugin(meter)],
            )
            # This Temporal has just started for this database, so whoever held the queue has gone.
            await lease.release(client, meter.settings.task_queue)
            async with own_worker(client, meter), serving(meter, client, listener) as url:
                yield Workbench(meter, client, url)


async def stay_up(stack: Stack, settings: Settings, port: int, data_dir: Path) -> None:
    async with workbench(stack, settings, port) as bench:
        terminal.say(terminal.cell("Stepmeter is running.", "bold green"), " Ctrl-C stops it.")
        terminal.say()
        terminal.show_facts(
            {
                "Temporal UI": stack.temporal.ui_url,
                "Dashboard": bench.dashboard(),
                "Stripe webhook": f"{bench.url}/webhooks/stripe",
            }
        )
        terminal.say()
        source = terminal.cell(f"source {shlex.quote(str(data_dir / 'env'))}", "bold cyan")
        terminal.say("In the shell of your own worker, run ", source, ", which sets:")
        terminal.say()
        for line in stack.exports():
            terminal.say("  ", line)
        if not settings.secrets.platform_keys:
            terminal.say()
            terminal.say(
                "There is no platform key. Put OPENAI_API_KEY or ANTHROPIC_API_KEY in .env, "
                "or run `stepmeter dev --stand-in`, which needs none."
            )
        await for_ever()


def _listener(preferred: int) -> socket.socket:
    try:
        return listen(HOST, choose_port(preferred))
    except ConfigurationError:  # It was taken between the choice and the bind.
        return listen(HOST, 0)
