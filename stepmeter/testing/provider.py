"""A model provider for tests and demos: real HTTP on 127.0.0.1, with replies that you script."""

import asyncio
import inspect
import json
import logging
import threading
from collections import deque
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Literal, Self

from stepmeter.core.requests import Api
from stepmeter.testing.bodies import Json, answer_body, failure_body
from stepmeter.testing.events import events
from stepmeter.testing.http_server import Exchange, HttpServer
from stepmeter.testing.replies import Answer, Failure, ProviderRequest, RawReply, ScriptedReply

__all__ = ["Answer", "Failure", "ProviderRequest", "RawReply", "StandInProvider"]

_logger = logging.getLogger(__name__)

_APIS: dict[str, Api | Literal["embeddings"]] = {
    "/v1/responses": "responses",
    "/v1/messages": "messages",
    "/v1/chat/completions": "chat_completions",
    "/v1/embeddings": "embeddings",
}
_HEADERS = {"content-type": "application/json", "set-cookie": "stand_in_session=1; Path=/; HttpOnly"}
_MODELS = {"object": "list", "data": [{"id": "stand-in", "object": "model", "created": 0, "owned_by": "you"}]}


class StandInProvider:
    """Speaks Responses, Messages, Chat Completions and embeddings, inside a `with` block.

    It runs on a thread of its own, which is also where `responder` and `on_answered` are called.
    """

    def __init__(
        self,
        port: int = 0,
        *,
        responder: Callable[[ProviderRequest], ScriptedReply | Awaitable[ScriptedReply]] | None = None,
        on_answered: Callable[[ProviderRequest], object] | None = None,
        keep_requests: bool = True,
    ) -> None:
        self.responder = responder or (lambda request: "This is a stand-in answer.")
        """Decides the reply when no scripted one is left."""
        self.on_answered = on_answered
        """Called as the last bytes of an answer go out, so it has run by the time the caller has them."""
        self.requests: list[ProviderRequest] = []
        """Every model call so far, in order of arrival. Stays empty with `keep_requests=False`."""
        self._port = port
        self._keep_requests = keep_requests
        self._script: deque[ScriptedReply] = deque()
        self._rejected_keys: set[str] = set()
        self._server: HttpServer | None = None

    def __enter__(self) -> Self:
        self._server = HttpServer(self._handle, self._port)
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._server:
            self._server.close()
            self._server = None

    @property
    def url(self) -> str:
        """The address, without `/v1`."""
        if self._server is None:
            raise RuntimeError("The stand-in provider is not running. Use it in a `with` block.")
        return self._server.url

    @property
    def env(self) -> dict[str, str]:
        """The environment variables that send the `openai` and `anthropic` providers here."""
        return {
            "OPENAI_BASE_URL": f"{self.url}/v1",
            "OPENAI_API_KEY": "sk-standin-openai-7Qx2Lm9Zr4Vb",
            "ANTHROPIC_BASE_URL": self.url,
            "ANTHROPIC_API_KEY": "sk-standin-anthropic-3Hd8Wk5Jt6Yp",
        }

    def script(self, *replies: ScriptedReply) -> None:
        """Queues replies for the next model calls. A string is short for `Answer(string)`."""
        self._script.extend(replies)

    def reject_key(self, key: str) -> None:
        """This key now gets a 401 that echoes its ends, as OpenAI does. The script is not used up."""
        self._rejected_keys.add(key)

    async def _handle(self, exchange: Exchange) -> None:
        key = exchange.headers.get("authorization", "").removeprefix("Bearer ") or exchange.headers.get(
            "x-api-key"
        )
        if (exchange.method, exchange.path) == ("GET", "/v1/models"):
            if rejection := self._rejection(key):
                return await _fail(exchange, rejection)
            return exchange.reply(200, _HEADERS, _encoded(_MODELS))
        if exchange.method != "POST" or exchange.path not in _APIS:
            return await _fail(exchange, Failure(404, f"There is no {exchange.method} {exchange.path}."))
        try:
            body = dict(json.loads(exchange.body))
        except (TypeError, ValueError):
            return await _fail(exchange, Failure(400, "The body is not a JSON object."))
        if not body:  # A check of the key, and no model call.
            unasked = Failure(400, "The body is empty.") if key else Failure(401, "There is no API key.")
            return await _fail(exchange, self._rejection(key) or unasked)
        request = ProviderRequest(_APIS[exchange.path], exchange.path, body, exchange.headers, key)
        request.client_port = exchange.transport.get_extra_info("peername")[1]
        if self._keep_requests:
            self.requests.append(request)
        try:
            await self._reply(exchange, request)
        except asyncio.CancelledError:
            request.abandoned = True
            raise
        except Exception as error:
            _logger.exception("The stand-in provider could not reply")
            # A 400 is not retried, so a broken responder fails its test at once.
            await _fail(exchange, Failure(400, f"The stand-in provider could not reply: {error!r}"))

    def _rejection(self, key: str | None) -> Failure | None:
        if key is None or key not in self._rejected_keys:
            return None
        echo = key if len(key) <= 12 else key[:8] + "*" * (len(key) - 12) + key[-4:]
        return Failure(401, f"Incorrect API key provided: {echo}.", code="invalid_api_key")

    async def _reply(self, exchange: Exchange, request: ProviderRequest) -> None:
        chosen = self._rejection(request.key) or (
            self._script.popleft() if self._script else self.responder(request)
        )
        reply = await chosen if inspect.isawaitable(chosen) else chosen
        if isinstance(reply, Failure):
            await _fail(exchange, reply)
        elif isinstance(reply, RawReply):
            given = {name.lower(): value for name, value in reply.headers.items()}
            if reply.status == 200:
                self._mark_answered(request)
            exchange.reply(reply.status, _HEADERS | given, _encoded(reply.body))
        else:
            await self._answer(exchange, request, Answer(reply) if isinstance(reply, str) else reply)

    async def _answer(self, exchange: Exchange, request: ProviderRequest, answer: Answer) -> None:
        await _wait(answer.delay, answer.gate)
        body = answer_body(request, answer)
        cut = answer.cut_after_chunks is not None
        if not request.stream or request.api == "embeddings":
            if not cut:
                self._mark_answered(request)
            return exchange.reply(200, _HEADERS, _encoded(body), cut=cut)
        exchange.start_stream(_HEADERS | {"content-type": "text/event-stream"})
        unsent, chunks = b"", 0
        for event in events(request, body):
            if chunks == answer.cut_after_chunks:
                break
            unsent += event.data
            if event.has_text:
                exchange.send(unsent)
                unsent, chunks = b"", chunks + 1
                await _wait(answer.chunk_delay, answer.stream_gate if chunks == 1 else None)
        if cut:
            return exchange.drop()
        self._mark_answered(request)
        exchange.send(unsent, last=True)

    def _mark_answered(self, request: ProviderRequest) -> None:
        request.answered = True
        if self.on_answered:
            self.on_answered(request)


async def _fail(exchange: Exchange, failure: Failure) -> None:
    await _wait(failure.delay)
    headers = dict(_HEADERS)
    if failure.retry_after is not None:
        headers["retry-after"] = f"{failure.retry_after.total_seconds():g}"
    body = failure_body(failure, anthropic="anthropic-version" in exchange.headers)
    exchange.reply(failure.status, headers, _encoded(body))


async def _wait(delay: timedelta, gate: threading.Event | None = None) -> None:
    if delay:
        await asyncio.sleep(delay.total_seconds())
    # Polled, because a thread blocked on the event could not be cancelled when the caller hangs up.
    while gate and not gate.is_set():
        await asyncio.sleep(0.005)


def _encoded(body: Json | str | bytes) -> bytes:
    if isinstance(body, bytes):
        return body
    return (body if isinstance(body, str) else json.dumps(body)).encode()
