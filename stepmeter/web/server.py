"""Runs the web service under uvicorn, beside other work on the same event loop."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from temporalio.client import Client

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.text import quoted
from stepmeter.meter import Stepmeter
from stepmeter.web import create_app

_DRAIN_SECONDS = 30


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command handles the signals."""
        yield


def listen(host: str, port: int) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family)
        # Connections inherit this. Without it, each reply on a connection that is kept open waits 40 ms.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener
    except (OSError, UnicodeError) as error:
        reason = (getattr(error, "strerror", None) or "not a host name").partition(" (")[0]
        raise ConfigurationError(
            f"Port {port} of {quoted(host)} cannot be opened ({reason}). Choose another --host or --port."
        ) from None


@asynccontextmanager
async def serving(meter: Stepmeter, client: Client, listener: socket.socket) -> AsyncIterator[str]:
    """Yields the service's URL. Requests in flight finish before the block is left."""
    config = uvicorn.Config(
        create_app(meter, client),
        log_config=None,
        # A signed link is a credential, and an access log would keep it.
        access_log=False,
        ws="none",
        timeout_graceful_shutdown=_DRAIN_SECONDS,
    )
    server = _Server(config)
    host, port = listener.getsockname()[:2]
    running = asyncio.create_task(server.serve([listener]))
    try:
        while not (server.started or running.done()):
            await asyncio.sleep(0.01)
        if running.done():
            running.result()
        yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    finally:
        server.should_exit = True
        await running
