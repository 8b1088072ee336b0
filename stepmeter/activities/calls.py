"""The activities that call a provider. The guard has run before them, and tracking follows."""

from typing import Any

from temporalio import activity
from temporalio.common import RawValue

from stepmeter import wire
from stepmeter.activities.context import WorkerContext, current_attempt
from stepmeter.activities.publisher import Publisher
from stepmeter.calls import ChatRequest, EmbedRequest
from stepmeter.providers.target import Target
from stepmeter.services.guard import Attempt


class CallActivities:
    def __init__(self, context: WorkerContext) -> None:
        self._context = context

    @activity.defn(name=wire.LLM)
    async def llm(self, step: RawValue) -> dict[str, Any]:
        attempt, target = self._admitted()
        request, gateway = attempt.call.request, self._context.ledger.gateway
        assert isinstance(request, ChatRequest)
        if "stream" in attempt.step:
            async with Publisher(self._context.client, attempt.step["stream"]) as publisher:

                def on_text(text: str) -> None:
                    attempt.has_streamed = True
                    publisher.add(text)

                reply = await gateway.chat(target, request, on_text)
        else:
            reply = await gateway.chat(target, request)
        attempt.measurement = reply.measurement
        message = reply.answer.message
        return {
            "text": message.content,
            "tool_calls": [vars(call) for call in message.tool_calls],
            "native": message.native,
            "finish_reason": reply.answer.finish_reason,
            "refusal": reply.answer.refusal,
        }

    @activity.defn(name=wire.EMBED)
    async def embed(self, step: RawValue) -> dict[str, Any]:
        attempt, target = self._admitted()
        assert isinstance(attempt.call.request, EmbedRequest)
        reply = await self._context.ledger.gateway.embed(target, attempt.call.request)
        attempt.measurement = reply.measurement
        return {"vectors": reply.answer.vectors}

    def _admitted(self) -> tuple[Attempt, Target]:
        attempt = current_attempt.get()
        assert attempt is not None
        call, timeout = attempt.call, activity.info().start_to_close_timeout
        config = self._context.ledger.provider(call.provider)
        seconds = timeout.total_seconds() if timeout else 600
        return attempt, Target(call.provider, config, call.model, attempt.provider_type, attempt.key, seconds)
