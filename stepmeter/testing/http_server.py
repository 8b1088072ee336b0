"""Just enough HTTP/1.1 for the stand-in. A framework costs more per request and cannot drop a connection."""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from http.client import responses
from socket import IPPROTO_TCP, TCP_NODELAY, create_server
from typing import Any, cast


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
        self._buffer = bytearray()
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
        self._buffer += data
        head_bytes = self._buffer.find(b"\r\n\r\n")
        if head_bytes < 0:
            return
        request_line, *lines = self._buffer[:head_bytes].decode("latin-1").split("\r\n")
        headers: dict[str, str] = {}
        for line in lines:
            name, _, value = line.partition(":")
            name, value = name.lower(), value.strip()
            headers[name] = f"{headers[name]}, {value}" if name in headers else value
        length = headers.get("content-length", "0")
        if request_line.count(" ") != 2 or not length.isdecimal():
            self.transport.close()
            return
        end = head_bytes + 4 + int(length)
        if len(self._buffer) < end:
            return
        method, target, _ = request_line.split(" ")
        body = bytes(self._buffer[head_bytes + 4 : end])
        del self._buffer[:end]
        path, _, query = target.partition("?")
        exchange = Exchange(method, path, headers, body, self.transport, query)
        self._task = asyncio.create_task(self._handler(exchange))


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
