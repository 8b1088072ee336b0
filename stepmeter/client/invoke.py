"""One metered call from outside a workflow, run as a one-step workflow."""

import json
from collections.abc import AsyncGenerator, Generator
from contextlib import AbstractAsyncContextManager, aclosing, suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any, Self, TypeVar, Unpack, overload

from pydantic import BaseModel
from temporalio.client import Client, WorkflowFailureError, WorkflowHandle
from temporalio.common import RawValue
from temporalio.exceptions import TerminatedError, TimeoutError
from temporalio.service import RPCError

from stepmeter.client.one_off import NO_WORKER, started
from stepmeter.client.streams import ShownStep, read_stream
from stepmeter.core import checks, wire
from stepmeter.core.errors import ConfigurationError, StepmeterError
from stepmeter.core.results import LlmResult, StreamEvent
from stepmeter.core.wire import Outcome
from stepmeter.workflows import requests
from stepmeter.workflows.calls import paid_where_called
from stepmeter.workflows.options import Prompt, PromptOptions, Tools
from stepmeter.workflows.payer import current_payer

ModelT = TypeVar("ModelT", bound=BaseModel)


class InvokeOptions(PromptOptions, total=False):
    organization_id: checks.Id | None
    user_id: checks.Id | None
    team: checks.Id | None
    source: str | None
    source_id: checks.Id | None
    idempotency_key: checks.Id | None
    execution_timeout: timedelta | None


@overload
async def invoke(
    client: Client,
    prompt_or_messages: Prompt | None = None,
    *,
    output: None = None,
    tools: Tools = (),
    **options: Unpack[InvokeOptions],
) -> LlmResult[None]: ...
@overload
async def invoke(
    client: Client,
    prompt_or_messages: Prompt | None = None,
    *,
    output: type[ModelT],
    **options: Unpack[InvokeOptions],
) -> LlmResult[ModelT]: ...
@overload
async def invoke(
    client: Client,
    prompt_or_messages: Prompt | None = None,
    *,
    output: type[ModelT],
    tools: Tools,
    **options: Unpack[InvokeOptions],
) -> LlmResult[ModelT | None]: ...
@paid_where_called
async def invoke(
    client: Client,
    prompt_or_messages: Prompt | None = None,
    *,
    output: type[BaseModel] | None = None,
    tools: Tools = (),
    **options: Unpack[InvokeOptions],
) -> LlmResult[Any]:
    """`llm_step` for a web handler, with the same options, result and errors.

    Args:
        organization_id, user_id, team, source, source_id: Who pays. The default is the `bill_to` around the
            call, and `source` defaults to "other".
        idempotency_key: A repeat for the same organization returns the first answer, for as long as Temporal
            retains the workflow. A call with a key also goes on when its caller is cancelled.
        task_queue: Stepmeter's own. Defaults to the setting of the client's plugin, then "stepmeter".
        execution_timeout: For the whole call. Defaults to 15 minutes, plus any `wait_for_credits`.
    """
    async with started(client, prompt_or_messages, output, tools, options, current_payer()) as handle:
        return await _result(handle, output)


def stream_invoke(
    client: Client,
    prompt_or_messages: Prompt | None = None,
    *,
    output: type[BaseModel] | None = None,
    tools: Tools = (),
    **options: Unpack[InvokeOptions],
) -> "Stream":
    """`invoke`, yielding the text as it comes. The last event is an `end` with the `result`.

    In a web handler, `await` it first. That waits for the first event, so a refusal is raised while the
    response can still say so.
    """
    given = {**options, "stream": True}
    call = started(client, prompt_or_messages, output, tools, given, current_payer())
    return Stream(_events(client, call, output))


class Stream(AsyncGenerator[StreamEvent, None]):
    def __init__(self, events: AsyncGenerator[StreamEvent, None]) -> None:
        self._events = events
        self._first: StreamEvent | None = None

    def __await__(self) -> Generator[Any, None, Self]:
        self._first = yield from anext(self, None).__await__()
        return self

    async def asend(self, value: None) -> StreamEvent:
        first, self._first = self._first, None
        return first or await self._events.asend(value)

    async def athrow(self, *exception: Any) -> StreamEvent:
        self._first = None
        return await self._events.athrow(*exception)

    async def aclose(self) -> None:
        self._first = None
        await self._events.aclose()


async def _events(
    client: Client,
    call: AbstractAsyncContextManager[WorkflowHandle[Any, Any]],
    output: type[BaseModel] | None,
) -> AsyncGenerator[StreamEvent, None]:
    step = ShownStep(1, None)
    async with call as handle:
        async with aclosing(_text(client, handle)) as events:
            async for event in events:
                step.note(event)
                yield event
        result = await _result(handle, output)
    step.summary = result.summary
    for event in step.catch_up(result.text):
        yield event
    yield replace(step.event("end"), result=result)


async def _text(client: Client, handle: WorkflowHandle[Any, Any]) -> AsyncGenerator[StreamEvent, None]:
    # If the stream cannot be read, the result still says what became of the call.
    with suppress(RPCError):
        async with aclosing(read_stream(client, handle.id, run_id=handle.result_run_id)) as events:
            async for event in events:
                if event.kind in ("end", "failed"):
                    return
                yield event


async def _result(handle: WorkflowHandle[Any, Any], output: type[BaseModel] | None) -> LlmResult[Any]:
    try:
        outcome: Outcome = wire.unpack(await handle.result())
    except WorkflowFailureError as error:
        if isinstance(error.cause, TimeoutError):
            raise StepmeterError(
                "The call did not finish within its `execution_timeout`. Give it more time, and check that a "
                "worker serves Stepmeter's task queue: `stepmeter doctor`.",
                retryable=True,
            ) from None
        if isinstance(error.cause, TerminatedError) and error.cause.message.startswith(NO_WORKER):
            raise ConfigurationError(error.cause.message, retryable=True) from None
        if typed := StepmeterError.find(error.cause):
            raise typed from None
        raise
    if "parts" in outcome:
        parts = [
            wire.unpack(await handle.query(wire.ANSWER_PART_QUERY, number, result_type=RawValue))
            for number in range(outcome["parts"])
        ]
        outcome["answer"] = json.loads("".join(parts))
    return requests.llm_result(outcome, output)
