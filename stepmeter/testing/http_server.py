"""The stand-in's HTTP server. h11 reads the requests.

Replies are written as plain bytes, because a test may ask for one that is cut off or breaks HTTP's rules.
"""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from http.client import responses
from socket import IPPROTO_TCP, TCP_NODELAY, create_server
from typing import Any, cast

import h11


@dataclass(frozen=True)
class Exchange:
    """One request, and the means to reply to it."""

    method: str
    path: str
    headers: dict[str, str]
    body: bytes
    transport: asyncio.Transport
    query: str = ""

    def reply(self, status: int, headers: Mapping[str, str], body: bytes, *, cut: bool = False) -> None:
        head = _head(status, {**headers, "content-length": str(len(body))})
        self.transport.write(head + (body[: len(body) // 2] if cut else body))
        if cut:
            self.drop()

    def start_stream(self, headers: Mapping[str, str]) -> None:
        self.transport.write(_head(200, {**headers, "transfer-encoding": "chunked"}))

    def send(self, data: bytes, *, last: bool = False) -> None:
        chunk = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
        self.transport.write(chunk + b"0\r\n\r\n" if last else chunk)

    def drop(self) -> None:
        self.transport.close()


Handler = Callable[[Exchange], Coroutine[Any, Any, None]]


def _head(status: int, headers: Mapping[str, str]) -> bytes:
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"HTTP/1.1 {status} {responses.get(status, 'Unknown')}\r\n{lines}\r\n".encode("latin-1")


class _Connection(asyncio.Protocol):
    def __init__(self, handler: Handler, connections: set["_Connection"]) -> None:
        self._handler = handler
        self._connections = connections
        self._parser = h11.Connection(h11.SERVER)
        self._body = bytearray()
        self._task: asyncio.Task[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        transport.get_extra_info("socket").setsockopt(IPPROTO_TCP, TCP_NODELAY, 1)
        self._connections.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.discard(self)
        if self._task:
            self._task.cancel()

    def data_received(self, data: bytes) -> None:
        self._parser.receive_data(data)
        try:
            while (event := self._parser.next_event()) is not h11.NEED_DATA:
                if isinstance(event, h11.Request):
                    self._request, self._body = event, bytearray()
                    if self._parser.they_are_waiting_for_100_continue:
                        self.transport.write(_head(100, {}))
                elif isinstance(event, h11.Data):
                    self._body += event.data
                else:
                    self._task = asyncio.create_task(self._handler(self._exchange()))
                    # This parser never sees the reply, so a new one reads the connection's next request.
                    self._parser = h11.Connection(h11.SERVER)
        except h11.RemoteProtocolError:
            self.transport.close()

    def _exchange(self) -> Exchange:
        headers: dict[str, str] = {}
        for raw_name, raw_value in self._request.headers:
            name, value = raw_name.decode(), raw_value.decode("latin-1")
            headers[name] = f"{headers[name]}, {value}" if name in headers else value
        path, _, query = self._request.target.decode().partition("?")
        method = self._request.method.decode()
        return Exchange(method, path, headers, bytes(self._body), self.transport, query)


class HttpServer:
    """Serves 127.0.0.1 from a thread of its own. A handler is cancelled when its caller hangs up."""

    def __init__(self, handler: Handler, port: int = 0) -> None:
        self._handler = handler
        self._socket = create_server(("127.0.0.1", port), backlog=2048)
        self.url = f"http://127.0.0.1:{self._socket.getsockname()[1]}"
        self._loop = asyncio.new_event_loop()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="stand-in-provider", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve())

    async def _serve(self) -> None:
        connections: set[_Connection] = set()
        server = await self._loop.create_server(
            lambda: _Connection(self._handler, connections), sock=self._socket, backlog=2048
        )
        await self._stopping.wait()
        # A connection that was accepted a moment ago needs a few turns of the loop to appear in the set.
        self._loop.remove_reader(self._socket)
        for _ in range(4):
            await asyncio.sleep(0)
        server.close()
        for connection in list(connections):
            connection.transport.abort()
        await asyncio.sleep(0)
