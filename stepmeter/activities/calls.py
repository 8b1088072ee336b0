"""The activities that call a provider. Each runs inside an attempt that the ledger has admitted."""

import asyncio
import time
from dataclasses import replace

from temporalio import activity
from temporalio.client import Client
from temporalio.common import RawValue

from stepmeter.activities.context import current_attempt, margin_seconds, seconds_allowed
from stepmeter.activities.publisher import Publisher
from stepmeter.activities.requests import ProviderCall
from stepmeter.core import wire
from stepmeter.core.requests import ChatRequest, EmbedRequest
from stepmeter.ledger.attempt import Attempt, Stopped
from stepmeter.ledger.step import Answer
from stepmeter.providers.gateway import Gateway
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.target import Target


class StreamStopped(asyncio.CancelledError):
    """A streamed step was cancelled. It carries what the stream had consumed by then."""

    def __init__(self, ending: Stopped) -> None:
        self.ending = ending


class CallActivities:
    def __init__(self, gateway: Gateway, client: Client) -> None:
        self._gateway, self._client = gateway, client

    @activity.defn(name=wire.LLM)
    async def llm(self, step: RawValue) -> Answer:
        attempt, call, target = _admitted()
        assert isinstance(call.request, ChatRequest)
        if "stream" in call.step:
            reader = attempt.reader = ReplyReader(target.config.api, target)
            async with Publisher(self._client, call.step["stream"]) as publisher:
                try:
                    reply = await self._gateway.chat(target, call.request, publisher.add, reader)
                except asyncio.CancelledError:
                    raise StreamStopped(attempt.stopped(reader)) from None
            if reply.measurement.usage.total_tokens is None and self._gateway.refuses_to_count(target):
                # As for an SDK's stream, a host that counts no tokens that way must not lower the price.
                reply = replace(reply, measurement=attempt.stopped(reader).so_far or reply.measurement)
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
        return Answer(content, attempt.admission.elapsed_ms(), reply.measurement)

    @activity.defn(name=wire.EMBED)
    async def embed(self, step: RawValue) -> Answer:
        attempt, call, target = _admitted()
        assert isinstance(call.request, EmbedRequest)
        reply = await self._gateway.embed(target, call.request)
        return Answer({"vectors": reply.answer.vectors}, attempt.admission.elapsed_ms(), reply.measurement)


def _admitted() -> tuple[Attempt, ProviderCall, Target]:
    attempt = current_attempt.get()
    admission = attempt.admission
    call, provider, model = admission.request.content, admission.quote.provider, admission.quote.model
    assert isinstance(call, ProviderCall)
    config, seconds = call.settings.provider(provider), _seconds_left(call)
    return attempt, call, Target(provider, config, model, admission.provider_type, admission.key, seconds)


def _seconds_left(call: ProviderCall) -> float:
    """The call ends a little before Temporal gives up on it, or its answer could be charged and lost."""
    allowed = seconds_allowed(call.step)
    return max(allowed - margin_seconds(allowed) - (time.monotonic() - call.received_at), 0.001)
