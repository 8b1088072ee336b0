"""A model provider for tests and demos: real HTTP on 127.0.0.1, with replies that you script."""

import asyncio
import inspect
import json
import logging
import re
import threading
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import timedelta
from typing import Self
from urllib.parse import unquote

from stepmeter.testing import other_apis
from stepmeter.testing.bodies import Json, answer_body, failure_body
from stepmeter.testing.events import Written, events
from stepmeter.testing.http_server import Exchange, HttpServer
from stepmeter.testing.replies import Answer, Failure, ProviderRequest, RawReply, ScriptedReply, StandInApi

__all__ = ["Answer", "Failure", "ProviderRequest", "RawReply", "StandInProvider"]

_logger = logging.getLogger(__name__)

_VERTEX = r"/v1\w*/projects/[^/]+/locations/[^/]+"
# OpenAI's own prefix, OpenRouter's, Gemini's, three of Azure's, and two of Vertex's.
_OPENAI = (
    "(/v1|/api/v1|/v1beta/openai|/openai|/openai/v1|/openai/deployments/[^/]+"
    f"|{_VERTEX}/endpoints/[^/]+|{_VERTEX}/publishers/openai/v1)"
)
_APIS: dict[str, StandInApi] = {
    f"{_OPENAI}/responses": "responses",
    "(/anthropic)?/v1/messages": "messages",
    ".*/publishers/anthropic/models/[^/]+:(rawPredict|streamRawPredict)": "messages",
    f"{_OPENAI}/chat/completions": "chat_completions",
    f"{_OPENAI}/embeddings": "embeddings",
    f"{_OPENAI}/responses/compact": "compact",
    f"{_OPENAI}/images/(generations|edits|variations)": "images",
    f"{_OPENAI}/audio/speech": "speech",
    f"{_OPENAI}/audio/(transcriptions|translations)": "transcription",
    ".*/models/[^/]+:(generateContent|streamGenerateContent)": "gemini",
    ".*/models/[^/]+:(embedContent|batchEmbedContents|predict)": "gemini_embeddings",
    "/model/.+/converse(-stream)?": "converse",
    "/model/.+/invoke(-with-response-stream)?": "invoke",
}
KEY_HEADERS = ("authorization", "x-api-key", "api-key", "x-goog-api-key")
_HEADERS = {"content-type": "application/json", "set-cookie": "stand_in_session=1; Path=/; HttpOnly"}
_MODELS = {"object": "list", "data": [{"id": "stand-in", "object": "model", "created": 0, "owned_by": "you"}]}


class StandInProvider:
    """Speaks the APIs of OpenAI, Azure, Anthropic, Gemini and Bedrock, inside a `with` block.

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
        keys = (exchange.headers.get(name, "").removeprefix("Bearer ") for name in KEY_HEADERS)
        key = next(filter(None, keys), None)
        if exchange.method == "GET" and exchange.path in ("/v1/models", "/v1beta/models"):
            if rejection := self._rejection(key):
                return await _fail(exchange, rejection)
            return exchange.reply(200, _HEADERS, _encoded(_MODELS))
        api = next((api for paths, api in _APIS.items() if re.fullmatch(paths, unquote(exchange.path))), None)
        if exchange.method != "POST" or api is None:
            return await _fail(exchange, Failure(404, f"There is no {exchange.method} {exchange.path}."))
        try:
            body = other_apis.form_of(exchange) or dict(json.loads(exchange.body))
        except (TypeError, ValueError):
            return await _fail(exchange, Failure(400, "The body is not a JSON object."))
        if not body:  # A check of the key, and no model call.
            unasked = Failure(400, "The body is empty.") if key else Failure(401, "There is no API key.")
            return await _fail(exchange, self._rejection(key) or unasked)
        request = ProviderRequest(api, exchange.path, body, exchange.headers, key, query=exchange.query)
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
        headers, body = _written(request, answer)
        cut = answer.cut_after_chunks is not None
        if isinstance(body, dict | bytes):
            if not cut:
                self._mark_answered(request)
            return exchange.reply(200, _HEADERS | headers, _encoded(body), cut=cut)
        exchange.start_stream(_HEADERS | {"content-type": "text/event-stream"} | headers)
        unsent, chunks = b"", 0
        for event in body:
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


def _written(request: ProviderRequest, answer: Answer) -> Written:
    if write := other_apis.WRITERS.get(request.api):
        return write(request, answer)
    if request.api == "compact":
        body = answer_body(replace(request, api="responses"), answer)
        return {}, {
            "object": "response.compaction",
            **{name: body.get(name) for name in ("id", "output", "usage")},
        }
    headers, body = {}, answer_body(request, answer)
    if request.api == "responses" and request.path.startswith("/openai/"):
        # Azure names the deployment in the body, and the model in a header.
        headers, body = {"x-ms-served-model": body["model"]}, {**body, "model": request.model}
    return headers, events(request, body) if request.stream and request.api != "embeddings" else body


async def _fail(exchange: Exchange, failure: Failure) -> None:
    await _wait(failure.delay)
    headers = dict(_HEADERS)
    if failure.retry_after is not None:
        headers["retry-after"] = f"{failure.retry_after.total_seconds():g}"
    body = failure_body(failure, anthropic="anthropic-version" in exchange.headers)
    if exchange.path.startswith("/model/"):
        headers["x-amzn-errortype"], body = (
            other_apis.amazon_error_type(failure),
            {"message": failure.message},
        )
    elif exchange.path.lower().endswith("generatecontent"):
        body = {"error": {"code": failure.status, "message": failure.message, "status": failure.type}}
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
