"""The one way in which Stepmeter calls a provider."""

import asyncio
import re
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, suppress
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from stepmeter.core.requests import Api, ChatAnswer, ChatRequest, EmbedAnswer, EmbedRequest
from stepmeter.providers import anthropic_messages, chat_completions, embeddings, responses
from stepmeter.providers.failures import Fault, provider_error
from stepmeter.providers.lenient import Json
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.streams import TextRelay
from stepmeter.providers.target import Reply, Target
from stepmeter.settings.providers import Provider

if TYPE_CHECKING:
    from stepmeter.providers.pool import Pool

T = TypeVar("T")

_RESTRICTED_KEY = re.compile("missing scopes?|insufficient.permissions|permission_error", re.IGNORECASE)


_DIALECTS: dict[Api, tuple[str, Callable[[Target, ChatRequest, bool], Json]]] = {
    "responses": ("/responses", responses.request_body),
    "messages": ("/v1/messages", anthropic_messages.request_body),
    "chat_completions": ("/chat/completions", chat_completions.request_body),
}


class Gateway:
    """Makes each call once, on one event loop. A failure is a `ProviderError` that holds no key.

    A request must have passed `check_request`.
    """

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
        return await _reported(target, self._chat(target, request, on_text))

    async def embed(self, target: Target, request: EmbedRequest) -> Reply[EmbedAnswer]:
        return await _reported(target, self._embed(target, request))

    async def check_key(self, target: Target) -> None:
        """Lists the models, which is free. A key passes if it may not list them, or if the host cannot."""
        await _reported(target, self._check_key(target))

    async def _chat(
        self, target: Target, request: ChatRequest, on_text: Callable[[str], None] | None
    ) -> Reply[ChatAnswer]:
        path, request_body = _DIALECTS[target.config.api]
        reader, relay = ReplyReader(target.config.api, target), TextRelay(on_text or (lambda text: None))
        await self._exchange(
            target, path, request_body(target, request, on_text is not None), reader, relay.add
        )
        reply = reader.chat_reply(str(len(request.messages)))
        message = reply.answer.message
        if (text := relay.finish(message.content)) != message.content:
            return replace(
                reply, answer=replace(reply.answer, message=replace(message, content=text, native=None))
            )
        return reply

    async def _embed(self, target: Target, request: EmbedRequest) -> Reply[EmbedAnswer]:
        reader = ReplyReader("embeddings", target)
        await self._exchange(target, "/embeddings", embeddings.request_body(target, request), reader, len)
        return embeddings.read_reply(reader.body(), request)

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
        self, target: Target, path: str, sent: Json, reader: ReplyReader, on_text: Callable[[str], object]
    ) -> None:
        try:
            async with (
                self._opened_pool().open(target, path, sent) as response,
                aclosing(response.aiter_bytes()) as chunks,
            ):
                async for chunk in chunks:
                    for text in reader.feed(chunk):
                        on_text(text)
                    if reader.has_failed:
                        break
        except Fault as fault:
            reader.broke(fault)

    def _opened_pool(self) -> "Pool":
        # The SDKs take seconds to import, and many processes that build a gateway never call a model.
        with self._opening:
            if self._pool is None:
                from stepmeter.providers.pool import Pool

                self._pool = Pool()
            return self._pool


async def _reported(target: Target, call: Coroutine[Any, Any, T]) -> T:
    try:
        return await call
    except Fault as fault:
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
