"""Stands between a worker and PostgreSQL, and counts the round trips on the wire."""

import asyncio
import re
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Self

from stepmeter.dev.ports import HOST

_READY = b"Z\0\0\0\5I"
_BY_THE_CLOCK = re.compile(rb"stepmeter\.(wake|processes)")


class CountingRelay:
    """A round trip is a reply to something that the client has sent since the last one.

    Logging in is not counted, nor are the statements that a worker sends by the clock, whatever its steps.
    """

    def __init__(self, server_port: int) -> None:
        self.round_trips = 0
        self.delay_seconds = 0.0
        """For what the client sends."""
        self._server_port = server_port
        self._connections: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(
            lambda *client: self._connections.add(asyncio.create_task(self._relay(*client))), HOST
        )
        self.port: int = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for connection in self._connections:
            connection.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)

    async def _relay(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        is_waiting = has_logged_in = False

        def asked(data: bytes) -> float:
            nonlocal is_waiting
            is_waiting |= has_logged_in and not _BY_THE_CLOCK.search(data)
            return self.delay_seconds

        def replied(data: bytes) -> float:
            nonlocal is_waiting, has_logged_in
            has_logged_in |= data.endswith(_READY)
            self.round_trips += is_waiting
            is_waiting = False
            return 0

        with closing(to_client):
            from_server, to_server = await asyncio.open_connection(HOST, self._server_port)
            await asyncio.gather(_copy(from_client, to_server, asked), _copy(from_server, to_client, replied))


async def _copy(
    source: asyncio.StreamReader, sink: asyncio.StreamWriter, seen: Callable[[bytes], float]
) -> None:
    """`seen` says how long to hold the bytes back."""
    with closing(sink), suppress(ConnectionError):
        while data := await source.read(65_536):
            if (delay := seen(data)) > 0:
                asyncio.get_running_loop().call_later(delay, sink.write, data)
            else:
                sink.write(data)
            await sink.drain()
