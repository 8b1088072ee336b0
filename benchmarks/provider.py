"""A provider that answers at once, and counts its answers. It costs little, so that it hides no difference.

It is also the peers' HTTPS proxy, so a peer that looks for the internet ends up here and is counted.
"""

import asyncio
import json
import re
import sys
from collections import Counter
from typing import cast

from benchmarks.workers.job import ANSWER, MODEL
from stepmeter.core.requests import Usage
from stepmeter.dev.ports import HOST
from stepmeter.testing.bodies import answer_body
from stepmeter.testing.events import events
from stepmeter.testing.replies import Answer, ProviderRequest

_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)
_STREAMED = re.compile(rb'"stream": ?true')


def _reply(status: str, body: object, kind: str = "application/json") -> bytes:
    content = body if isinstance(body, bytes) else json.dumps(body).encode()
    head = f"HTTP/1.1 {status}\r\ncontent-type: {kind}\r\ncontent-length: {len(content)}\r\n\r\n"
    return head.encode() + content


def _answer(api: str, *, streamed: bool = False) -> bytes:
    request = ProviderRequest(api, "", {"model": MODEL}, {}, None)  # type: ignore[arg-type]
    body = answer_body(request, Answer(ANSWER, usage=Usage(30, 20)))
    if streamed:
        return _reply("200 OK", b"".join(event.data for event in events(request, body)), "text/event-stream")
    return _reply("200 OK", body)


_ANSWERS = {
    "POST /v1/responses": _answer("responses"),
    "POST /v1/chat/completions": _answer("chat_completions"),
}
_STREAM = _answer("responses", streamed=True)
_counts: Counter[str] = Counter(answered=0)


class _Connection(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._received = b""

    def data_received(self, data: bytes) -> None:
        self._received += data
        head, blank_line, body = self._received.partition(b"\r\n\r\n")
        length = int(found[1]) if (found := _LENGTH.search(head)) else 0
        if blank_line and len(body) >= length:
            self._received = body[length:]
            self._transport.write(_respond(head.partition(b" HTTP/")[0].decode(), body))


def _respond(route: str, body: bytes) -> bytes:
    if route == "GET /counts":
        return _reply("200 OK", _counts)
    if route == "GET /v1/models":  # LiteLLM asks as it starts.
        return _reply("200 OK", {"object": "list", "data": [{"id": MODEL, "object": "model"}]})
    _counts["answered" if route in _ANSWERS else route] += 1
    if _STREAMED.search(body):
        return _STREAM
    return _ANSWERS.get(route) or _reply("404 Not Found", {})


async def main(port: int) -> None:
    server = await asyncio.get_running_loop().create_server(_Connection, HOST, port)
    print("Serving", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
