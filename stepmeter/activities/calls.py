"""The call that a step makes once it is admitted: to a provider, or to a `@metered` activity's own code."""

import base64
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from temporalio import activity
from temporalio.common import RawValue
from temporalio.worker import ActivityInboundInterceptor, ExecuteActivityInput

from stepmeter.activities import requests
from stepmeter.activities.caller import ActivityCaller, StepCaller
from stepmeter.activities.context import (
    WorkerContext,
    margin_seconds,
    seconds_allowed,
)
from stepmeter.activities.conversations import Conversations
from stepmeter.activities.publisher import Publisher
from stepmeter.activities.steps import run_step
from stepmeter.core import wire
from stepmeter.core.metered import Metering
from stepmeter.core.requests import EmbedRequest
from stepmeter.integrations.context import charged_already
from stepmeter.integrations.reported import Reported, call_reporting, reporting_to
from stepmeter.integrations.spending import measurement_of
from stepmeter.ledger.attempt import Attempt
from stepmeter.ledger.step import Answer
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.target import Target


class CallActivities:
    def __init__(self, context: WorkerContext) -> None:
        self._context, self._conversations = context, Conversations(context.client)

    @activity.defn(name=wire.LLM)
    async def llm(self, step: RawValue) -> RawValue:
        return await self._run(step)

    @activity.defn(name=wire.EMBED)
    async def embed(self, step: RawValue) -> RawValue:
        return await self._run(step)

    async def _run(self, argument: RawValue) -> RawValue:
        step, request = await requests.of_call(self._context, self._conversations, argument)
        caller = StepCaller(self._context.client, step, retry_delivers=True)
        return await run_step(self._context, step, request, caller, self._call)

    async def _call(self, attempt: Attempt) -> Answer:
        admission, gateway = attempt.admission, self._context.gateway
        call, provider, model = admission.request.content, admission.quote.provider, admission.quote.model
        assert isinstance(call, requests.ProviderCall)
        # The call ends a little before Temporal gives up on it, or its answer could be charged and lost.
        allowed = seconds_allowed(call.step)
        seconds = max(allowed - margin_seconds(allowed) - (time.monotonic() - call.received_at), 0.001)
        config = call.settings.provider(provider)
        target = Target(provider, config, model, admission.provider_type, admission.key, seconds)
        if isinstance(call.request, EmbedRequest):
            embedded = await gateway.embed(target, call.request)
            return attempt.answered({"vectors": embedded.answer.vectors}, embedded.measurement)
        if "stream" in call.step:
            attempt.reader = ReplyReader(config.api, target)
            async with Publisher(self._context.client, call.step["stream"]) as publisher:
                reply = await gateway.chat(target, call.request, publisher.add, attempt.reader)
        else:
            reply = await gateway.chat(target, call.request)
        message = reply.answer.message
        content: wire.AnswerJson = {
            "text": message.content,
            "tool_calls": [vars(each) for each in message.tool_calls],
            "native": message.native,
            "finish_reason": reply.answer.finish_reason,
            "refusal": reply.answer.refusal,
        }
        return attempt.answered(content, reply.measurement, is_uncounted=gateway.refuses_to_count(target))


async def run_metered(
    context: WorkerContext, metering: Metering, input: ExecuteActivityInput, next: ActivityInboundInterceptor
) -> RawValue:
    """A user's own activity does its own heartbeating, and its details must not be overwritten."""

    async def call(attempt: Attempt) -> Answer:
        with charged_already(), reporting_to(Reported()) as reported:
            if input.executor is None or isinstance(input.executor, ThreadPoolExecutor):
                result = await next.execute_activity(input)
            else:
                in_process = replace(input, fn=partial(call_reporting, input.fn))
                result, reported = await next.execute_activity(in_process)
        payload = activity.payload_converter().to_payloads([result])[0].SerializeToString()
        return attempt.answered({"payload": base64.b64encode(payload).decode()}, measurement_of(reported))

    step, request = await requests.of_own(context, input, metering)
    return await run_step(context, step, request, ActivityCaller(context.client, retry_delivers=True), call)
