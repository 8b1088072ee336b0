"""The activities that call a provider. The guard has run before them, and tracking follows."""

import time
from datetime import timedelta
from typing import Any

from temporalio import activity
from temporalio.common import RawValue

from stepmeter.activities.context import WorkerContext, current_attempt
from stepmeter.activities.publisher import Publisher
from stepmeter.core import wire
from stepmeter.core.requests import ChatRequest, EmbedRequest
from stepmeter.ledger.admission import Attempt
from stepmeter.providers.target import Target

_MARGIN_SECONDS = 2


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
                    attempt.streamed_bytes += len(text.encode(errors="replace"))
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
        call, seconds = attempt.call, _seconds_left(attempt)
        config = self._context.ledger.settings.provider(call.provider)
        return attempt, Target(call.provider, config, call.model, attempt.provider_type, attempt.key, seconds)


def _seconds_left(attempt: Attempt) -> float:
    """The call ends a little before Temporal gives up on it, or an answer could be charged and not delivered.

    Only the server's times are compared, so the worker's clock does not matter.
    """
    info = activity.info()
    limits = [(info.start_to_close_timeout or timedelta(minutes=10)).total_seconds()]
    if info.schedule_to_close_timeout:
        limits.append(
            (info.scheduled_time + info.schedule_to_close_timeout - info.started_time).total_seconds()
        )
    if deadline := attempt.step.get("deadlines", {}).get(info.workflow_run_id or ""):
        limits.append(deadline - info.started_time.timestamp())
    allowed = min(limits)
    return max(allowed - min(allowed / 10, _MARGIN_SECONDS) - (time.monotonic() - attempt.started), 0.001)
