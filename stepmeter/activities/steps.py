"""Runs an `llm_step`, an `embed_step` or a `@metered` activity as one of the ledger's attempts."""

import asyncio
import base64
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial

from temporalio import activity
from temporalio.common import RawValue
from temporalio.worker import ActivityInboundInterceptor, ExecuteActivityInput

from stepmeter.activities import requests, tracing
from stepmeter.activities.caller import ActivityCaller, StepCaller
from stepmeter.activities.context import WorkerContext, heartbeating, margin_seconds, seconds_allowed
from stepmeter.activities.conversations import Conversations
from stepmeter.activities.delivery import deliver
from stepmeter.activities.publisher import Publisher
from stepmeter.activities.room import Room
from stepmeter.core import patches, wire
from stepmeter.core.background import to_the_end
from stepmeter.core.errors import DatabaseUnavailable, ProviderError, StepmeterError
from stepmeter.core.metered import Metering
from stepmeter.core.requests import EmbedRequest
from stepmeter.integrations.context import in_activity
from stepmeter.integrations.reported import OwnWork, call_reporting
from stepmeter.integrations.spending import measurement_of
from stepmeter.ledger.attempt import Attempt, Caller, Ending, Failed
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.step import Answer, Charge, OwnCall, Request
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.target import Target

_SOON = timedelta(milliseconds=10)
_MOST_TURNED_AWAY = 10_000
_turned_away: dict[tuple[str | None, str], int] = {}
_COMPLETES_LATER = (
    "This `@metered` activity was guarded but not charged, as its result will pass no worker. Call "
    "`meter.usage.track_usage` where it is completed."
)


class CallActivities:
    def __init__(self, context: WorkerContext) -> None:
        self._context, self._conversations = context, Conversations(context.client)

    @activity.defn(name=wire.LLM)
    async def llm(self, argument: RawValue) -> RawValue:
        step, request = await requests.of_call(self._context, self._conversations, argument)
        caller = StepCaller(self._context.client, step, retry_delivers=True)
        return await run_step(self._context, step, request, caller, self._call)

    @activity.defn(name=wire.EMBED)
    async def embed(self, argument: RawValue) -> RawValue:
        return await self.llm(argument)  # The activity's name tells the two kinds of request apart.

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
        work = OwnWork(request.organization_id)
        with in_activity(context.sdk), work:
            if input.executor is None or isinstance(input.executor, ThreadPoolExecutor):
                result = await next.execute_activity(input)
            else:
                in_process = replace(input, fn=partial(call_reporting, request.organization_id, input.fn))
                result, work.reported = await next.execute_activity(in_process)
        payload = activity.payload_converter().to_payloads([result])[0].SerializeToString()
        measurement = measurement_of(work.reported)
        return attempt.answered({"payload": base64.b64encode(payload).decode()}, measurement)

    step, request = await requests.of_own(context, input, metering)
    return await run_step(context, step, request, ActivityCaller(context.client, retry_delivers=True), call)


async def run_step(
    context: WorkerContext,
    step: wire.Step | None,
    request: Request,
    caller: Caller,
    call: Callable[[Attempt], Awaitable[Answer]],
) -> RawValue:
    """Has the guard admit the request, makes the `call`, charges it, and returns the activity's result."""
    info, room = activity.info(), Room(context, step)
    try:
        attempt = await _begin(context.ledger, request, caller)
        charge = attempt if isinstance(attempt, Charge) else await _run(attempt, call, room)
    except Exception as error:
        kept = None
        if info.attempt > 1 and not isinstance(error, DatabaseUnavailable):
            # This failure may end the step, and an attempt that timed out may still be running.
            journal, now = context.ledger.journal, info.started_time.timestamp()
            with suppress(StepmeterError):
                kept = await journal.give_up(request.organization_id, request.step_key, now)
        if kept is None:
            raise
        charge = kept
    storage = context.client.data_converter.external_storage
    return deliver(charge, step, storage, is_searchable=context.is_searchable)


async def _begin(ledger: Ledger, request: Request, caller: Caller) -> Attempt | Charge:
    # Until a user's own activity begins, as while it waits its turn, it cannot heartbeat for itself.
    is_own = isinstance(request.content, OwnCall)
    try:
        with heartbeating(*activity.info().heartbeat_details) if is_own else nullcontext():
            return await ledger.begin(request, caller)
    except DatabaseUnavailable as error:
        if error.non_retryable or not _has_never_been_admitted():
            raise
        raise DatabaseUnavailable(error.message, wire.NEVER_ADMITTED, retryable=True) from None


async def _run(attempt: Attempt, call: Callable[[Attempt], Awaitable[Answer]], room: Room) -> Charge:
    ending: Ending
    try:
        room.check_events()
        with tracing.span(attempt.admission) as span:
            ending = await call(attempt)
            tracing.answered(span, ending)
        ending = await room.take(attempt.admission, ending)
    except asyncio.CancelledError:
        await to_the_end(attempt.end(attempt.stopped()))
        raise
    except BaseException as error:
        ending = Failed(error)
    # An answer that has been charged must be delivered, even if the activity is cancelled meanwhile.
    result = await to_the_end(attempt.end(ending))
    if isinstance(result, Charge):
        return result
    if result.has_spare_key and isinstance(failure := result.error, ProviderError):
        raise ProviderError(failure.message, failure.details[0], retryable=True, retry_after=_SOON)
    if isinstance(result.error, patches.COMPLETE_ASYNC.find()):
        activity.logger.warning(_COMPLETES_LATER)
    raise result.error


def _has_never_been_admitted() -> bool:
    """Notes an attempt that found no database. True if this process has seen all earlier ones do the same."""
    info = activity.info()
    name = (info.workflow_run_id, info.activity_id)
    # A local activity starts at attempt 1 again when its workflow task is retried.
    if info.is_local or _turned_away.pop(name, 0) != info.attempt - 1:
        return False
    if len(_turned_away) >= _MOST_TURNED_AWAY:
        _turned_away.clear()
    _turned_away[name] = info.attempt
    return True
