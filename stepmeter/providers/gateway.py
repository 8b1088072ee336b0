"""The one way in which Stepmeter calls a provider."""

import asyncio
import re
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from stepmeter.core.requests import ChatAnswer, ChatRequest, EmbedAnswer, EmbedRequest
from stepmeter.providers.apis import APIS, step_api
from stepmeter.providers.failures import Fault, may_refuse_usage_option, provider_error
from stepmeter.providers.lenient import Json
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.schemas import json_in
from stepmeter.providers.streams import TextRelay
from stepmeter.providers.target import Reply, Target

if TYPE_CHECKING:
    from stepmeter.providers.pool import Pool

MAX_REPLY_BYTES = 256 * 2**20
"""For steps only. An SDK hands its caller a reply of any size, so that reply must be read and charged."""

_RESTRICTED_KEY = re.compile("missing scopes?|insufficient.permissions|permission_error", re.IGNORECASE)


@cache
def load_prices() -> None:
    import_module("stepmeter.providers.prices").listed_models("openai")


class Gateway:
    """Makes each call once, on the caller's event loop. A failure is a `ProviderError` that holds no key.

    A request must have passed its API's `check`.
    """

    def __init__(self) -> None:
        self._pools: dict[asyncio.AbstractEventLoop, tuple[Pool, AsyncGenerator[None, None]]] = {}
        self._refuse_usage_option: set[tuple[str, str]] = set()
        """The providers and models that stream only when they are not asked to count tokens."""

    def refuses_to_count(self, target: Target) -> bool:
        """Whether this model's streams are sent without the option that makes them count tokens."""
        return (target.provider, target.model) in self._refuse_usage_option

    async def ready(self) -> None:
        await asyncio.to_thread(self.warm_up)

    def warm_up(self) -> None:
        """Loads the SDKs, the certificates and the prices, which would hold up an event loop for seconds."""
        load_prices()
        import_module("stepmeter.providers.pool").ssl_context()

    async def aclose(self) -> None:
        """Closes this loop's connections, and asks every other loop to close its own."""
        for loop, (_, life) in self._pools.copy().items():
            if loop is asyncio.get_running_loop():
                await life.aclose()
            else:
                with suppress(RuntimeError):  # The loop has closed.
                    loop.call_soon_threadsafe(asyncio.ensure_future, life.aclose())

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
        reader = reader or ReplyReader(target.config.api, target)
        relay = TextRelay(on_text or (lambda text: None))
        reply: Reply[ChatAnswer] = await self._call(target, request, reader, relay if on_text else None)
        answer, message = reply.answer, reply.answer.message
        text = relay.finish(message.content)
        if request.output and answer.finish_reason == "stop":
            # Here and not in the workflow, where a run that once failed to read its answer would not replay.
            text = json_in(text, request.output)
        if text != message.content:
            answer = replace(answer, message=replace(message, content=text, native=None))
        return replace(reply, answer=answer)

    async def embed(self, target: Target, request: EmbedRequest) -> Reply[EmbedAnswer]:
        return await self._call(target, request, ReplyReader("embeddings", target), None)

    async def check_key(self, target: Target) -> bool:
        """Raises if the host rejects the key, and calls no model. False if the host gives no way to tell."""
        from stepmeter.providers.clients import is_claude_on_vertex

        if target.config.api == "gemini" and target.key and not target.is_on("aiplatform"):
            return await self._check_gemini_key(target)
        if is_claude_on_vertex(target) or APIS[target.config.api].cloud:
            return False
        models = "/v1/models" if target.config.api == "messages" else "/models"
        nobody = replace(target, provider_type="CUSTOM", key=None)
        # Many hosts list their models to anyone. Those look at the key before they refuse an empty request.
        for path, body in ((models, None), (step_api(target.config, ChatRequest([]))[1].path, {})):
            if fault := await self._probe(target, path, body):
                if fault.status in (401, 403) and _RESTRICTED_KEY.search(f"{fault.codes} {fault.message}"):
                    return True
                if provider_error(target, fault).kind == "auth" or (
                    body is None and fault.status not in (404, 405, 501)
                ):
                    raise provider_error(target, fault)
            if fault is None or fault.status in (400, 402, 422):
                keyless = await self._probe(nobody, path, body)
                if keyless and provider_error(nobody, keyless).kind == "auth":
                    return True
        return False

    async def _check_gemini_key(self, target: Target) -> bool:
        config = target.config.model_copy(update={"auth_header": "x-goog-api-key"})
        fault = await self._probe(replace(target, config=config), "/v1beta/models", None)
        if fault and fault.status not in (404, 405, 501):
            raise provider_error(target, fault)
        return fault is None

    async def _probe(self, target: Target, path: str, body: Json | None) -> Fault | None:
        try:
            async with (await self._pool()).open(target, path, body):
                return None
        except Fault as fault:
            return fault

    async def _call(
        self,
        target: Target,
        request: ChatRequest | EmbedRequest,
        reader: ReplyReader,
        relay: TextRelay | None,
    ) -> Reply[Any]:
        _, step = step_api(target.config, request)
        sent = step.request_body(target, request, relay is not None)
        plain = {name: value for name, value in sent.items() if name != "stream_options"}
        model, started = (target.provider, target.model), time.monotonic()
        sent = plain if self.refuses_to_count(target) else sent
        fault = await self._read(target, step.path, sent, reader, relay)
        if fault and "stream_options" in sent and may_refuse_usage_option(fault.status or 0, str(fault.said)):
            hurried = replace(target, timeout_seconds=target.timeout_seconds - (time.monotonic() - started))
            if not (fault := await self._read(hurried, step.path, plain, reader, relay)):
                self._refuse_usage_option.add(model)
        if fault:
            reader.broke(fault)
        if isinstance(reply := reader.reply(sent), Reply):
            return reply
        # Raised out here to have no context: Temporal writes the chain to history, and it can hold a key.
        raise reply

    async def _read(
        self, target: Target, path: str, sent: Json, reader: ReplyReader, relay: TextRelay | None
    ) -> Fault | None:
        size = 0
        try:
            async with (
                (await self._pool()).open(target, path, sent) as response,
                aclosing(response.aiter_bytes()) as chunks,
            ):
                reader.note_headers(response.headers)
                async for chunk in chunks:
                    if (size := size + len(chunk)) > MAX_REPLY_BYTES:
                        # It is not retried, because the provider would be paid for each attempt.
                        return Fault(
                            f"the reply is larger than {MAX_REPLY_BYTES:,} bytes", "bad_request", 200
                        )
                    for text in reader.feed(chunk):
                        if relay:
                            relay.add(text)
                    if reader.has_failed:
                        break
        except Fault as fault:
            return fault
        return None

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
