"""The one way in which Stepmeter calls a provider."""

import asyncio
import re
import threading
from collections.abc import AsyncGenerator, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, suppress
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from stepmeter.core.requests import Api, ChatAnswer, ChatRequest, EmbedAnswer, EmbedRequest
from stepmeter.providers import anthropic_messages, chat_completions, embeddings, responses
from stepmeter.providers.failures import Fault, provider_error
from stepmeter.providers.lenient import Json
from stepmeter.providers.prompts import adapted
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.schemas import json_in
from stepmeter.providers.streams import TextRelay
from stepmeter.providers.target import Reply, Target
from stepmeter.settings.providers import Provider

if TYPE_CHECKING:
    from stepmeter.providers.pool import Pool

T = TypeVar("T")
P = ParamSpec("P")
_Call = Callable[Concatenate["Gateway", Target, P], Coroutine[Any, Any, T]]

_RESTRICTED_KEY = re.compile("missing scopes?|insufficient.permissions|permission_error", re.IGNORECASE)
_DIALECTS: dict[Api, tuple[str, Callable[[Target, ChatRequest, bool], Json]]] = {
    "responses": ("/responses", responses.request_body),
    "messages": ("/v1/messages", anthropic_messages.request_body),
    "chat_completions": ("/chat/completions", chat_completions.request_body),
}


def _reported(call: _Call[P, T]) -> _Call[P, T]:
    async def reporting(self: "Gateway", target: Target, /, *args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return await call(self, target, *args, **kwargs)
        except Fault as fault:
            error = provider_error(target, fault)
        # Raised out here to have no context: Temporal writes the chain to history, and it can hold a key.
        raise error

    return reporting


class Gateway:
    """Makes each call once, on the caller's event loop. A failure is a `ProviderError` that holds no key.

    A request must have passed `check_request`.
    """

    def __init__(self) -> None:
        self._pools: dict[asyncio.AbstractEventLoop, tuple[Pool, AsyncGenerator[None, None]]] = {}
        self._warming = threading.Lock()
        self._is_warm = False

    async def ready(self) -> None:
        """Loads the SDKs and the price list, which would hold up the first step's event loop for seconds."""
        if not self._is_warm:
            await asyncio.to_thread(self.warm_up)

    def warm_up(self) -> None:
        """Pays for imports, price data and the SDKs' first call now. Blocks for seconds; sends nothing."""
        with self._warming, ThreadPoolExecutor(1) as thread:
            if not self._is_warm:
                import_module("stepmeter.providers.prices").listed_models("openai")
                thread.submit(asyncio.run, _rehearse()).result()
                self._is_warm = True

    async def aclose(self) -> None:
        """Closes this loop's connections, and asks every other loop to close its own."""
        for loop, (_, life) in self._pools.copy().items():
            if loop is asyncio.get_running_loop():
                await life.aclose()
            else:
                with suppress(RuntimeError):  # The loop has closed.
                    loop.call_soon_threadsafe(asyncio.ensure_future, life.aclose())

    @_reported
    async def chat(
        self,
        target: Target,
        request: ChatRequest,
        on_text: Callable[[str], None] | None = None,
        reader: ReplyReader | None = None,
    ) -> Reply[ChatAnswer]:
        """With `on_text` the answer is streamed; the message's content is its deltas, or a part of them.

        A caller that passes a `reader` can ask it what the call had consumed when it was cancelled.
        """
        path, request_body = _DIALECTS[target.config.api]
        reader = reader or ReplyReader(target.config.api, target)
        relay = TextRelay(on_text or (lambda text: None))
        sent = request_body(target, adapted(target, request), on_text is not None)
        await self._exchange(target, path, sent, reader, relay.add)
        reply = reader.chat_reply(str(len(request.messages)))
        answer, message = reply.answer, reply.answer.message
        # llama.cpp calls a response completed even if it used up the limit, and lacks the field that tells.
        is_at_limit = reply.measurement.usage.output_tokens == sent.get("max_output_tokens", -1)
        if is_at_limit and answer.finish_reason == "stop" and "incomplete_details" not in reader.body():
            answer = replace(answer, finish_reason="length")
        text = relay.finish(message.content)
        if request.output and answer.finish_reason == "stop":
            # Here and not in the workflow, where a run that once failed to read its answer would not replay.
            text = json_in(text, request.output)
        if text != message.content:
            answer = replace(answer, message=replace(message, content=text, native=None))
        return replace(reply, answer=answer)

    @_reported
    async def embed(self, target: Target, request: EmbedRequest) -> Reply[EmbedAnswer]:
        reader = ReplyReader("embeddings", target)
        await self._exchange(target, "/embeddings", embeddings.request_body(target, request), reader, len)
        return embeddings.read_reply(reader.body(), request)

    @_reported
    async def check_key(self, target: Target) -> bool:
        """Raises if the host rejects the key, and calls no model. False if the host gives no way to tell."""
        from stepmeter.providers.clients import is_claude_on_vertex

        if is_claude_on_vertex(target):
            return False
        models = "/v1/models" if target.config.api == "messages" else "/models"
        nobody = replace(target, provider_type="CUSTOM", key=None)
        # Many hosts list their models to anyone. Those look at the key before they refuse an empty request.
        for path, body in ((models, None), (_DIALECTS[target.config.api][0], {})):
            if fault := await self._probe(target, path, body):
                if fault.status in (401, 403) and _RESTRICTED_KEY.search(f"{fault.codes} {fault.message}"):
                    return True
                if provider_error(target, fault).kind == "auth" or (
                    body is None and fault.status not in (404, 405, 501)
                ):
                    raise fault
            if fault is None or fault.status in (400, 402, 422):
                keyless = await self._probe(nobody, path, body)
                if keyless and provider_error(nobody, keyless).kind == "auth":
                    return True
        return False

    async def _probe(self, target: Target, path: str, body: Json | None) -> Fault | None:
        try:
            async with (await self._pool()).open(target, path, body):
                return None
        except Fault as fault:
            return fault

    async def _exchange(
        self, target: Target, path: str, sent: Json, reader: ReplyReader, on_text: Callable[[str], object]
    ) -> None:
        try:
            async with (
                (await self._pool()).open(target, path, sent) as response,
                aclosing(response.aiter_bytes()) as chunks,
            ):
                reader.note_headers(response.headers)
                async for chunk in chunks:
                    for text in reader.feed(chunk):
                        on_text(text)
                    if reader.has_failed:
                        break
        except Fault as fault:
            reader.broke(fault)

    async def _pool(self) -> "Pool":
        loop = asyncio.get_running_loop()
        if loop not in self._pools:
            # The SDKs take seconds to import, and many processes that build a gateway never call a model.
            from stepmeter.providers.pool import Pool

            for other in self._pools.copy():
                if other.is_closed():  # By hand, without the shutdown that `asyncio.run` does.
                    self._pools.pop(other, None)
            pool = Pool()
            life = self._life(loop, pool)
            self._pools[loop] = pool, life
            await anext(life)
        return self._pools[loop][0]

    async def _life(self, loop: asyncio.AbstractEventLoop, pool: "Pool") -> AsyncGenerator[None, None]:
        """A generator, because a loop closes its open generators as it ends, and offers no other hook."""
        try:
            yield
        finally:
            self._pools.pop(loop, None)
            await pool.aclose()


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
