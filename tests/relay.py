"""A TCP relay in front of PostgreSQL, to cut one test's connections without stopping the shared server."""

import asyncio
from contextlib import suppress


class Relay:
    def __init__(self, port):
        self._target = port
        self._writers = set()
        self.is_up = True
        self.flows = asyncio.Event()
        """While this is cleared, connections stay open and nothing passes, as when a server hangs."""
        self.flows.set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *exc_info):
        self.cut()
        self.flows.set()
        self._server.close()
        while self._writers:
            await asyncio.sleep(0.01)

    def cut(self):
        self.is_up = False
        for writer in self._writers:
            writer.close()

    async def _serve(self, reader, writer):
        if not self.is_up:
            return writer.close()
        self._writers.add(writer)
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
        await asyncio.gather(_pipe(reader, far_writer, self.flows), _pipe(far_reader, writer, self.flows))
        self._writers.discard(writer)


async def _pipe(reader, writer, flows):
    with suppress(ConnectionError):
        while data := await reader.read(65536):
            await flows.wait()
            writer.write(data)
    writer.close()
