"""Sends the model calls of botocore and aiobotocore through the metered transport.

They use urllib3 and aiohttp, so a request is put in httpx2's terms on the way in, and the reply back in
theirs on the way out. Their own session still does the sending. The async form mirrors the blocking one.
"""

import copy
import io
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any
from urllib.parse import unquote, urlsplit

from stepmeter.core.background import Background
from stepmeter.integrations.transports import MeteredTransport, joined

TransportFor = Callable[[str], MeteredTransport | None]
"""Takes a request's path. The transport that it returns has no inner one yet."""

_closing = Background()
_BOTOCORE_ERROR = "botocore.exceptions:BotoCoreError"


def metered_send(original: Callable[..., Any], transport_for: TransportFor) -> Callable[..., Any]:
    def send(session: Any, request: Any) -> Any:
        if not (transport := _transport(request, transport_for)):
            return original(session, request)
        sender = _Sender(partial(original, session), request)
        breaks = (resolve_name(_BOTOCORE_ERROR), resolve_name("urllib3.exceptions:HTTPError"))
        response = transport.over(sender, breaks).handle_request(sender.asked)
        if response is sender.response:  # It is not metered.
            return sender.their_response
        raw = _blocking_body(response)
        answer = import_module("botocore.awsrequest").AWSResponse
        return answer(request.url, response.status_code, _headers(response), raw)

    return send


def metered_async_send(original: Callable[..., Any], transport_for: TransportFor) -> Callable[..., Any]:
    async def send(session: Any, request: Any) -> Any:
        if not (transport := _transport(request, transport_for)):
            return await original(session, request)
        sender = _Sender(partial(original, session), request)
        breaks = (resolve_name(_BOTOCORE_ERROR), resolve_name("aiohttp:ClientError"), TimeoutError)
        response = await transport.over(sender, breaks).handle_async_request(sender.asked)
        if response is sender.response:
            return sender.their_response
        raw = _AsyncBody(request.url, response, b"" if _is_stream(response) else await response.aread())
        answer = import_module("aiobotocore.awsrequest").AioAWSResponse
        return answer(request.url, response.status_code, _headers(response), raw)

    return send


def _transport(request: Any, transport_for: TransportFor) -> MeteredTransport | None:
    return transport_for(unquote(urlsplit(request.url).path)) if request.method == "POST" else None


def _is_stream(response: Any) -> bool:
    return "eventstream" in response.headers.get("content-type", "")


def _headers(response: Any) -> dict[str, str]:
    length = {} if _is_stream(response) else {"content-length": str(len(response.content))}
    return dict(response.headers) | length


def _blocking_body(response: Any) -> Any:
    """urllib3's response, or for a stream the two methods of one that botocore's `EventStream` uses."""
    if _is_stream(response):
        return SimpleNamespace(stream=response.iter_raw, close=response.close)
    return import_module("urllib3").HTTPResponse(io.BytesIO(response.read()), preload_content=False)


class _Sender:
    """The inner transport, for one request of botocore's."""

    def __init__(self, send: Callable[[Any], Any], request: Any) -> None:
        self._httpx2, self._send, self._request = import_module("httpx2"), send, request
        content: Any = request.body or b""
        if hasattr(content, "read"):  # botocore has rewound it after signing, and does so before a retry.
            start, content = content.tell(), content.read()
            request.body.seek(start)
        content = content if isinstance(content, str) else bytes(content)
        self.asked = self._httpx2.Request("POST", request.url, headers=dict(request.headers), content=content)
        self.response: Any = None
        self.their_response: Any = None

    def handle_request(self, sent: Any) -> Any:
        return self._ours(self._send(self._theirs(sent)))

    async def handle_async_request(self, sent: Any) -> Any:
        return self._ours(await self._send(self._theirs(sent)))

    def _theirs(self, sent: Any) -> Any:
        if sent is self.asked:
            return self._request
        request = copy.copy(self._request)  # It carries a customer's key, which botocore must not log.
        request.headers, request.body = type(request.headers)(sent.headers), sent.content
        return request

    def _ours(self, theirs: Any) -> Any:
        stream = joined(_TheirBody, self._httpx2.SyncByteStream, self._httpx2.AsyncByteStream)
        self.their_response = theirs
        self.response = self._httpx2.Response(
            theirs.status_code,
            headers=[(name.encode(), value.encode()) for name, value in theirs.headers.items()],
            stream=stream(theirs, self._request.stream_output),
        )
        return self.response


@dataclass
class _TheirBody:
    response: Any
    is_unread: bool

    def __iter__(self) -> Iterator[bytes]:
        if self.is_unread:
            self.response.raw.enforce_content_length = True  # Or half a reply would pass for a whole one.
            yield from self.response.raw.stream()
        else:
            yield self.response.content

    async def __aiter__(self) -> AsyncIterator[bytes]:
        if self.is_unread:
            async for chunk in self.response.raw.content.iter_any():
                yield chunk
        else:
            yield await self.response.content

    def close(self) -> None:
        """A connection whose reply was read to its end is back in its pool, and stays open."""
        self.response.raw.close()

    async def aclose(self) -> None:
        self.close()


class _AsyncBody:
    """What aiobotocore uses of aiohttp's response, and of its `content`."""

    def __init__(self, url: str, response: Any, whole: bytes) -> None:
        self.url, self._response, self._rest, self._length = url, response, io.BytesIO(whole), len(whole)

    @property
    def content(self) -> "_AsyncBody":
        return self

    async def read(self, amount: int = -1) -> bytes:
        return self._rest.read(amount)

    def at_eof(self) -> bool:
        return self._rest.tell() >= self._length

    async def iter_chunks(self) -> AsyncIterator[tuple[bytes, bool]]:
        async for chunk in self._response.aiter_bytes():
            yield chunk, True

    def close(self) -> None:
        if not self._response.is_closed:
            _closing.start(self._response.aclose())

    async def __aenter__(self) -> "_AsyncBody":
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._response.aclose()
