"""Starts the workflow behind `invoke`, or joins the one that has its idempotency key."""

import asyncio
import time
import uuid
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any

from pydantic import BaseModel
from temporalio import workflow
from temporalio.api.enums.v1 import TaskQueueType
from temporalio.api.taskqueue.v1 import TaskQueue
from temporalio.api.workflowservice.v1 import DescribeTaskQueueRequest
from temporalio.client import Client, WorkflowExecutionStatus, WorkflowHandle
from temporalio.common import RawValue, WorkflowIDConflictPolicy, WorkflowIDReusePolicy
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError

from stepmeter.core import checks, wire
from stepmeter.core.background import to_the_end
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import digest, escape_markdown, quoted, shorten
from stepmeter.core.wire import Payer
from stepmeter.workflows import requests
from stepmeter.workflows.blocks import Block
from stepmeter.workflows.one_off import execution_format
from stepmeter.workflows.options import Prompt, Tools
from stepmeter.workflows.payer import current_payer, payer_within

NO_WORKER = "No worker has taken the call"

_EXECUTION_TIMEOUT = timedelta(minutes=15)
_RPC_TIMEOUT = timedelta(seconds=5)
_PATIENCE_SECONDS = 7.0
"""Long enough for a worker to restart."""
_LONGEST_POLL_SECONDS = 70
_KEY_MEMO = "stepmeter_step"
_UNTAKEN_EVENTS = 2


@asynccontextmanager
async def started(
    client: Client,
    prompt: Prompt | None,
    output: type[BaseModel] | None,
    tools: Tools,
    given: Mapping[str, Any],
    around: Payer | None,
) -> AsyncIterator[WorkflowHandle[Any, Any]]:
    if workflow.in_workflow():
        raise InvalidRequest("`invoke` is for code outside workflows. In a workflow, use `llm_step`.")
    if not isinstance(client, Client):
        raise InvalidRequest('The first argument is a Temporal client: `invoke(client, "Hello")`.')
    options = dict(given)
    with Block(around):
        payer = _payer(options)
    key = checks.optional_id("idempotency_key", options.pop("idempotency_key", None))
    task_queue = await _task_queue(client, options.pop("task_queue", None))
    timeout = options.pop("execution_timeout", None)
    request, execution = requests.chat_step(prompt, output, tools, options)
    has_storage = client.data_converter.external_storage is not None
    requests.check_size(wire.dumps(request), has_external_storage=has_storage)
    model = requests.models_of(execution)[0] or "default model"
    if timeout is None:
        timeout = _EXECUTION_TIMEOUT + (execution.wait_for_credits or timedelta(0))
    execution = replace(execution, summary=execution.summary and shorten(execution.summary, 200))
    plain = execution_format().dump_python(execution, mode="json", exclude_defaults=True, warnings=False)
    workflow_id = invoke_workflow_id(task_queue, payer["organization_id"], key)
    latest = client.get_workflow_handle(workflow_id, result_type=RawValue)

    async def start(step_key: str | None, reuse: WorkflowIDReusePolicy) -> WorkflowHandle[Any, Any] | None:
        with suppress(WorkflowAlreadyStartedError):
            return await client.start_workflow(
                wire.INVOKE,
                wire.pack({"payer": payer, "request": request, "execution": plain, "key": step_key}),
                id=workflow_id,
                task_queue=task_queue,
                result_type=RawValue,
                execution_timeout=checks.duration("execution_timeout", timeout),
                id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
                id_reuse_policy=reuse,
                memo={_KEY_MEMO: step_key} if step_key else None,
                static_summary=shorten(escape_markdown(f"{payer['source']} · {model}"), 300),
                request_eager_start=True,
            )
        return None

    watch = None
    try:
        step_key = uuid.uuid4().hex if key else None
        handle = await start(step_key, WorkflowIDReusePolicy.REJECT_DUPLICATE)
        if (
            handle is None
            and (earlier := await latest.describe()).status != WorkflowExecutionStatus.COMPLETED
        ):
            # It may have been answered and charged before it ended, so the new run makes the same step.
            step_key = await earlier.memo_value(_KEY_MEMO, step_key)
            handle = await start(step_key, WorkflowIDReusePolicy.ALLOW_DUPLICATE_FAILED_ONLY)
        watch = asyncio.create_task(_end_if_unserved(client, handle or latest, task_queue))
        yield handle or latest
    except (asyncio.CancelledError, GeneratorExit):
        if key is None:
            with suppress(RPCError):
                await to_the_end(latest.cancel(rpc_timeout=_RPC_TIMEOUT))
        raise
    finally:
        if watch:
            watch.cancel()


def invoke_workflow_id(task_queue: str, organization_id: str, key: str | None) -> str:
    """Calls that have the same idempotency key are one workflow."""
    return f"{task_queue}-invoke-{digest(organization_id, key) if key else uuid.uuid4().hex}"


def _payer(options: dict[str, Any]) -> Payer:
    around = current_payer()
    organization_id = options.pop("organization_id", None)
    if organization_id is None:
        if around is None:
            raise InvalidRequest("Nobody pays for this call. Pass `organization_id`, or use `bill_to`.")
        organization_id = around["organization_id"]
    user_id, source, source_id = (options.pop(name, None) for name in ("user_id", "source", "source_id"))
    payer = payer_within(organization_id, user_id, source, source_id, None, team=options.pop("team", None))
    return {**payer, "source": payer["source"] or "other"}


async def _task_queue(client: Client, given: str | None) -> str:
    for plugin in client.config()["plugins"]:
        own: str | None = getattr(plugin, "_stepmeter_task_queue", None)
        if own and own == (given or own):
            if confirm := getattr(plugin, "_stepmeter_confirm", None):
                await confirm(client)  # Raises if the queue is served by a deployment with another database.
            return own
    return checks.string("`task_queue`", given or "stepmeter")


async def _end_if_unserved(client: Client, handle: WorkflowHandle[Any, Any], task_queue: str) -> None:
    """Ends a call that no worker is there to take, so that it is not charged once its caller has gone."""
    question = DescribeTaskQueueRequest(
        namespace=client.namespace,
        task_queue=TaskQueue(name=task_queue),
        task_queue_type=TaskQueueType.TASK_QUEUE_TYPE_WORKFLOW,
    )
    place = (client.namespace, task_queue)
    with suppress(RPCError):
        while True:
            await asyncio.sleep(_PATIENCE_SECONDS)
            # On a slow machine, a worker of this very process may take long to ask for its first task.
            if any(place in getattr(each, "_stepmeter_served", ()) for each in client.config()["plugins"]):
                continue
            queue = await client.workflow_service.describe_task_queue(question, timeout=_RPC_TIMEOUT)
            run = (await handle.describe(rpc_timeout=_RPC_TIMEOUT)).raw_description
            if run.workflow_execution_info.history_length > _UNTAKEN_EVENTS:
                return
            # Temporal goes on listing a worker that has died, and one that is too busy to ask for more.
            newest = max((poller.last_access_time.seconds for poller in queue.pollers), default=0)
            if time.time() - newest > _LONGEST_POLL_SECONDS:
                return await handle.terminate(
                    reason=f"{NO_WORKER}, as none serves the task queue {quoted(task_queue)}. Start a worker "
                    "with the plugin, or `stepmeter worker`, and check `task_queue` in its settings.",
                    rpc_timeout=_RPC_TIMEOUT,
                )
