"""The one way in which Stepmeter calls a provider."""

import asyncio
import re
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from stepmeter.core.requests import Api, ChatAnswer, ChatRequest, EmbedAnswer, EmbedRequest
from stepmeter.providers import anthropic_messages, chat_completions, embeddings, responses
from stepmeter.providers.chat_chunks import ChatAssembly
from stepmeter.providers.failures import Fault, provider_error
from stepmeter.providers.lenient import Json, as_text, parsed
from stepmeter.providers.streams import Assembly, EventParser, TextRelay
from stepmeter.providers.target import Reply, Target
from stepmeter.providers.validation import check_request
from stepmeter.settings.providers import Provider

if TYPE_CHECKING:
    from stepmeter.providers.pool import Pool

T = TypeVar("T")

MAX_REPLY_BYTES = 256 * 2**20

_RESTRICTED_KEY = re.compile("missing scopes?|insufficient.permissions|permission_error", re.IGNORECASE)


@dataclass(frozen=True)
class _Dialect:
    path: str
    request_body: Callable[[Target, ChatRequest, bool], Json]
    assembly: Callable[[], Assembly]
    read_reply: Callable[[Target, Json, str], Reply[ChatAnswer]]


_DIALECTS: dict[Api, _Dialect] = {
    "responses": _Dialect(
        "/responses", responses.request_body, responses.ResponseAssembly, responses.read_reply
    ),
    "messages": _Dialect(
        "/v1/messages",
        anthropic_messages.request_body,
        anthropic_messages.MessageAssembly,
        anthropic_messages.read_reply,
    ),
    "chat_completions": _Dialect(
        "/chat/completions", chat_completions.request_body, ChatAssembly, chat_completions.read_reply
    ),
}


class Gateway:
    """Makes each call once, on one event loop. A failure is a `ProviderError` that holds no key."""

    def __init__(self) -> None:
        self._pool: Pool | None = None
        self._opening = threading.Lock()
        self._is_warm = False

    async def ready(self) -> None:
        """Loads the SDKs and the price list, which would hold up the first step's event loop for seconds."""
        if not self._is_warm:
            await asyncio.to_thread(self.warm_up)
            self._is_warm = True

    def warm_up(self) -> None:
        """Pays for imports, price data and the SDKs' first call now. Blocks for seconds; sends nothing."""
        self._opened_pool()
        import_module("stepmeter.providers.prices").listed_models("openai")
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, _rehearse()).result()

    async def aclose(self) -> None:
        pool, self._pool = self._pool, None
        if pool:
            await pool.aclose()

    async def chat(
        self, target: Target, request: ChatRequest, on_text: Callable[[str], None] | None = None
    ) -> Reply[ChatAnswer]:
        """With `on_text` the answer is streamed; the deltas it is given add up to the message's content."""
        check_request(target.provider, target.config, request)
        return await _reported(target, self._chat(target, request, on_text))

    async def embed(self, target: Target, request: EmbedRequest) -> Reply[EmbedAnswer]:
        return await _reported(target, self._embed(target, request))

    async def check_key(self, target: Target) -> None:
        """Lists the models, which is free. A key passes if it may not list them, or if the host cannot."""
        await _reported(target, self._check_key(target))

    async def _chat(
        self, target: Target, request: ChatRequest, on_text: Callable[[str], None] | None
    ) -> Reply[ChatAnswer]:
        dialect = _DIALECTS[target.config.api]
        relay = TextRelay(on_text or (lambda text: None))
        sent = dialect.request_body(target, request, on_text is not None)
        body = await self._exchange(target, dialect.path, sent, dialect.assembly(), relay)
        reply = dialect.read_reply(target, body, f"{len(request.messages)}:{as_text(body.get('id'))}")
        message = reply.answer.message
        if (text := relay.finish(message.content)) != message.content:
            return replace(
                reply, answer=replace(reply.answer, message=replace(message, content=text, native=None))
            )
        return reply

    async def _embed(self, target: Target, request: EmbedRequest) -> Reply[EmbedAnswer]:
        sent = embeddings.request_body(target, request)
        body = await self._exchange(target, "/embeddings", sent, ChatAssembly(), TextRelay(lambda text: None))
        return embeddings.read_reply(request, body)

    async def _check_key(self, target: Target) -> None:
        path = "/v1/models" if target.config.api == "messages" else "/models"
        try:
            async with self._opened_pool().open(target, path, None):
                pass
        except Fault as fault:
            restricted = fault.status in (401, 403) and _RESTRICTED_KEY.search(
                f"{fault.codes} {fault.message}"
            )
            if not restricted and fault.status not in (404, 405, 501):
                raise

    async def _exchange(
        self, target: Target, path: str, sent: Json, assembly: Assembly, relay: TextRelay
    ) -> Json:
        """The reply's body. Its content type decides how it is read, as some hosts ignore `stream`."""
        parser, whole, received_bytes = EventParser(), [], 0

        def take(chunk: bytes) -> None:
            for event in parser.feed(chunk):
                relay.add(assembly.add(event))

        try:
            async with self._opened_pool().open(target, path, sent) as response:
                streamed = "event-stream" in response.headers.get("content-type", "").lower()
                async with aclosing(response.aiter_bytes()) as chunks:
                    async for chunk in chunks:
                        received_bytes += len(chunk)
                        if received_bytes > MAX_REPLY_BYTES:
                            raise Fault(f"the reply is larger than {MAX_REPLY_BYTES:,} bytes", "server")
                        if streamed:
                            take(chunk)
                        else:
                            whole.append(chunk)
            content = b"".join(whole)
            if not streamed and not content.lstrip().startswith((b"data:", b"event:")):
                return _object(content)
            take(content + b"\n\n")
        except Fault as fault:
            # Once the answer is whole, only the provider's own word (a fault with no kind yet) undoes it.
            if not (assembly.finished and fault.kind):
                raise
        if not assembly.finished:
            raise Fault("the stream ended before the answer did", "connection")
        return assembly.body()

    def _opened_pool(self) -> "Pool":
        # The SDKs take seconds to import, and many processes that build a gateway never call a model.
        with self._opening:
            if self._pool is None:
                from stepmeter.providers.pool import Pool

                self._pool = Pool()
            return self._pool


def _object(content: bytes) -> Json:
    body = parsed(content)
    if not isinstance(body, dict):
        raise Fault(
            f"the reply is not a JSON object: {content[:20_000].decode(errors='replace')}", "server", 200
        )
    return body


async def _reported(target: Target, call: Coroutine[Any, Any, T]) -> T:
    try:
        return await call
    except Fault as fault:
        if fault.status is None and fault.kind in (None, "server"):
            fault.status = 200
        error = provider_error(target, fault)
    # Raised out here to have no context: Temporal writes the chain to history, and it can hold a key.
    raise error


async def _rehearse() -> None:
    """One call through each SDK to a transport in memory."""
    import httpx2

    from stepmeter.providers.pool import Pool

    import_module("anyio._backends._asyncio")
    async with aclosing(Pool(transport=httpx2.MockTransport(lambda request: httpx2.Response(200)))) as pool:
        for api in _DIALECTS:
            target = Target(
                "warm-up", Provider(api=api, base_url="http://warm-up.invalid"), "", "SYSTEM", None
            )
            with suppress(Fault):
                async with pool.open(target, "/", {}):
                    pass
