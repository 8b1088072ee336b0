"""The activities that call a provider. The guard has run before them, and tracking follows."""

import asyncio
import time

from temporalio import activity
from temporalio.client import Client
from temporalio.common import RawValue

from stepmeter.activities.context import current_admission, margin_seconds, seconds_allowed
from stepmeter.activities.publisher import Publisher
from stepmeter.activities.requests import ProviderCall
from stepmeter.core import wire
from stepmeter.core.requests import ChatRequest, EmbedRequest
from stepmeter.ledger.step import Admission, Answer
from stepmeter.providers.gateway import Gateway
from stepmeter.providers.target import Target


class StreamStopped(asyncio.CancelledError):
    """The attempt was cancelled after its first token."""

    def __init__(self, so_far: Answer) -> None:
        self.so_far = so_far


class CallActivities:
    def __init__(self, gateway: Gateway, client: Client) -> None:
        self._gateway, self._client = gateway, client

    @activity.defn(name=wire.LLM)
    async def llm(self, step: RawValue) -> Answer:
        admission, call, target = _admitted()
        assert isinstance(call.request, ChatRequest)
        if "stream" in call.step:
            async with Publisher(self._client, call.step["stream"]) as publisher:
                try:
                    reply = await self._gateway.chat(target, call.request, publisher.add)
                except asyncio.CancelledError:
                    if not publisher.received_bytes:
                        raise
                    so_far = Answer(None, admission.elapsed_ms(), unfinished_bytes=publisher.received_bytes)
                    raise StreamStopped(so_far) from None
        else:
            reply = await self._gateway.chat(target, call.request)
        message = reply.answer.message
        content: wire.AnswerJson = {
            "text": message.content,
            "tool_calls": [vars(each) for each in message.tool_calls],
            "native": message.native,
            "finish_reason": reply.answer.finish_reason,
            "refusal": reply.answer.refusal,
        }
        return Answer(content, admission.elapsed_ms(), reply.measurement)

    @activity.defn(name=wire.EMBED)
    async def embed(self, step: RawValue) -> Answer:
        admission, call, target = _admitted()
        assert isinstance(call.request, EmbedRequest)
        reply = await self._gateway.embed(target, call.request)
        return Answer({"vectors": reply.answer.vectors}, admission.elapsed_ms(), reply.measurement)


def _admitted() -> tuple[Admission, ProviderCall, Target]:
    admission = current_admission.get()
    call = admission and admission.request.content
    assert admission and isinstance(call, ProviderCall)
    provider, model = admission.quote.provider, admission.quote.model
    config = call.settings.provider(provider)
    return (
        admission,
        call,
        Target(provider, config, model, admission.provider_type, admission.key, _seconds_left(call)),
    )


def _seconds_left(call: ProviderCall) -> float:
    """The call ends a little before Temporal gives up on it, or its answer could be charged and lost."""
    allowed = seconds_allowed(call.step)
    return max(allowed - margin_seconds(allowed) - (time.monotonic() - call.received_at), 0.001)
