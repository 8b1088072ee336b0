"""One metered call from outside a workflow, run as a one-step workflow."""

import asyncio
import json
import uuid
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any, TypeVar, Unpack, overload

from pydantic import BaseModel
from temporalio.client import Client, WorkflowFailureError, WorkflowHandle
from temporalio.common import RawValue, WorkflowIDConflictPolicy, WorkflowIDReusePolicy
from temporalio.exceptions import TimeoutError, WorkflowAlreadyStartedError
from temporalio.service import RPCError

from stepmeter.client.streams import read_stream
from stepmeter.core import checks, wire
from stepmeter.core.background import to_the_end
from stepmeter.core.errors import InvalidRequest, StepmeterError
from stepmeter.core.messages import Tool
from stepmeter.core.results import LlmResult, StreamEvent
from stepmeter.core.text import digest, escape_markdown, shorten
from stepmeter.core.wire import Outcome, Payer
from stepmeter.workflows import requests
from stepmeter.workflows.one_off import execution_format
from stepmeter.workflows.options import ChatOptions, Prompt
from stepmeter.workflows.payer import current_payer, payer_within

ModelT = TypeVar("ModelT", bound=BaseModel)

_EXECUTION_TIMEOUT = timedelta(minutes=15)


class InvokeOptions(ChatOptions, total=False):
    organization_id: str | None
    user_id: str | None
    source: str | None
    source_id: str | None
    idempotency_key: str | None
    task_queue: str | None
    execution_timeout: timedelta | None


@overload
async def invoke(
    client: Client,
    prompt_or_messages: Prompt,
    *,
    output: None = None,
    tools: Sequence[Tool] = (),
    **options: Unpack[InvokeOptions],
) -> LlmResult[None]: ...
@overload
async def invoke(
    client: Client, prompt_or_messages: Prompt, *, output: type[ModelT], **options: Unpack[InvokeOptions]
) -> LlmResult[ModelT]: ...
@overload
async def invoke(
    client: Client,
    prompt_or_messages: Prompt,
    *,
    output: type[ModelT],
    tools: Sequence[Tool],
    **options: Unpack[InvokeOptions],
) -> LlmResult[ModelT | None]: ...
async def invoke(
    client: Client,
    prompt_or_messages: Prompt,
    *,
    output: type[BaseModel] | None = None,
    tools: Sequence[Tool] = (),
    **options: Unpack[InvokeOptions],
) -> LlmResult[Any]:
    """`llm_step` for a web handler, with the same options, result and errors.

    Args:
        organization_id, user_id, source, source_id: Who pays; the default is the `bill_to` around the call.
            `source` defaults to "other".
        idempotency_key: A repeat for the same organization returns the first answer, for as long as Temporal
            retains the workflow. A call with a key also goes on when its caller is cancelled.
        task_queue: Stepmeter's own. Defaults to the setting of the client's plugin, then "stepmeter".
        execution_timeout: For the whole call. Defaults to 15 minutes, plus any `wait_for_credits`.
    """
    async with _started(client, prompt_or_messages, output, tools, dict(options)) as handle:
        return await _result(handle, output)


async def stream_invoke(
    client: Client,
    prompt_or_messages: Prompt,
    *,
    output: type[BaseModel] | None = None,
    tools: Sequence[Tool] = (),
    **options: Unpack[InvokeOptions],
) -> AsyncGenerator[StreamEvent, None]:
    """`invoke`, yielding the text as it comes. The last event is an `end` with the `result`."""
    shown = ""
    async with _started(client, prompt_or_messages, output, tools, {**options, "stream": True}) as handle:
        # If the stream cannot be read, the result still says what became of the call.
        with suppress(RPCError):
            async with aclosing(read_stream(client, handle.id, run_id=handle.result_run_id)) as events:
                async for event in events:
                    if event.kind in ("end", "failed"):
                        break
                    shown = "" if event.kind == "restart" else shown + event.text
                    yield event
        result = await _result(handle, output)
    end = StreamEvent(kind="end", step=1, summary=result.summary)
    if not result.text.startswith(shown):
        shown = ""
        yield replace(end, kind="restart")
    if rest := result.text[len(shown) :]:
        yield replace(end, kind="text", text=rest)
    yield replace(end, result=result)


@asynccontextmanager
async def _started(
    client: Client,
    prompt: Prompt,
    output: type[BaseModel] | None,
    tools: Sequence[Tool],
    options: dict[str, Any],
) -> AsyncIterator[WorkflowHandle[Any, Any]]:
    payer = _payer(options)
    key = checks.optional_label("idempotency_key", options.pop("idempotency_key", None))
    task_queue = options.pop("task_queue", None) or _own_task_queue(client)
    timeout = options.pop("execution_timeout", None)
    request, execution = requests.chat_request(prompt, output, tools, options)
    requests.encoded(request, has_external_storage=client.data_converter.external_storage is not None)
    model = requests.models_of(execution)[0] or "default model"
    if timeout is None:
        timeout = _EXECUTION_TIMEOUT + (execution.wait_for_credits or timedelta(0))
    execution = replace(execution, summary=execution.summary and shorten(execution.summary, 200))
    plain = execution_format().dump_python(execution, mode="json", exclude_defaults=True, warnings=False)
    workflow_id = f"{task_queue}-invoke-{digest(payer['organization_id'], key) if key else uuid.uuid4().hex}"
    for plugin in client.config()["plugins"]:
        is_its_queue = getattr(plugin, "_stepmeter_task_queue", None) == task_queue
        if is_its_queue and (confirm := getattr(plugin, "_stepmeter_confirm", None)):
            await confirm(client)  # Raises if the queue is served by a deployment with another database.
    try:
        try:
            handle = await client.start_workflow(
                wire.INVOKE,
                wire.pack({"payer": payer, "request": request, "execution": plain}),
                id=workflow_id,
                task_queue=task_queue,
                result_type=RawValue,
                execution_timeout=checks.duration("execution_timeout", timeout),
                id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
                id_reuse_policy=WorkflowIDReusePolicy.ALLOW_DUPLICATE_FAILED_ONLY,
                static_summary=shorten(escape_markdown(f"{payer['source']} · {model}"), 300),
            )
        except WorkflowAlreadyStartedError:
            handle = client.get_workflow_handle(workflow_id, result_type=RawValue)
        yield handle
    except (asyncio.CancelledError, GeneratorExit):
        if key is None:
            with suppress(RPCError):
                cancel = client.get_workflow_handle(workflow_id).cancel(rpc_timeout=timedelta(seconds=5))
                await to_the_end(cancel)
        raise


def _payer(options: dict[str, Any]) -> Payer:
    around = current_payer()
    organization_id = options.pop("organization_id", None)
    if organization_id is None:
        if around is None:
            raise InvalidRequest("Nobody pays for this call. Pass `organization_id`, or use `bill_to`.")
        organization_id = around["organization_id"]
    user_id, source, source_id = (options.pop(name, None) for name in ("user_id", "source", "source_id"))
    payer = payer_within(organization_id, user_id, source, source_id, None)
    return {**payer, "source": payer["source"] or "other"}


def _own_task_queue(client: Client) -> str:
    queues = (getattr(plugin, "_stepmeter_task_queue", None) for plugin in client.config()["plugins"])
    return next(filter(None, queues), "stepmeter")


async def _result(handle: WorkflowHandle[Any, Any], output: type[BaseModel] | None) -> LlmResult[Any]:
    try:
        outcome: Outcome = wire.unpack(await handle.result())
    except WorkflowFailureError as error:
        if isinstance(error.cause, TimeoutError):
            raise StepmeterError(
                "The call did not finish within its `execution_timeout`. Check that a worker serves "
                "Stepmeter's task queue: `stepmeter doctor`.",
                retryable=True,
            ) from None
        if typed := StepmeterError.find(error):
            raise typed from None
        raise
    if "parts" in outcome:
        parts = [
            wire.unpack(await handle.query(wire.ANSWER_PART_QUERY, number, result_type=RawValue))
            for number in range(outcome["parts"])
        ]
        outcome["answer"] = json.loads("".join(parts))
    return requests.llm_result(outcome, output)
