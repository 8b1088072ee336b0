"""Runs a step's activities: the call, its fallbacks, and the wait for credits."""

import asyncio
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, cast

from temporalio import workflow
from temporalio.common import Priority, RawValue, RetryPolicy
from temporalio.exceptions import ActivityError, CancelledError, FailureError, TimeoutError

from stepmeter.core import wire
from stepmeter.core.errors import ProviderError, QuotaExceeded, StepmeterError
from stepmeter.core.text import digest, escape_markdown, quoted, shorten
from stepmeter.core.wire import Outcome, Payer, Step
from stepmeter.workflows import requests
from stepmeter.workflows.options import Execution
from stepmeter.workflows.payer import required_payer
from stepmeter.workflows.run import Run
from stepmeter.workflows.settlement import settle

_MAX_FAIRNESS_KEY_BYTES = 64


async def execute_step(activity: str, request: dict[str, Any], execution: Execution) -> Outcome:
    run, payer, models = Run.current(), required_payer(), requests.models_of(execution)
    content = requests.encoded(request, has_external_storage=run.has_external_storage)
    step: Step = {
        "id": run.step_id(wire.dumps([activity, payer["organization_id"], models]).encode() + content),
        "payer": payer,
        "summary": execution.summary and shorten(execution.summary, 200),
        "request": cast(wire.RequestJson, request),
        "models": models,
        "platform_key": bool(execution.platform_key),
    }
    info = workflow.info()
    if info.run_timeout:
        timeout_at = max(info.start_time, info.workflow_start_time) + info.run_timeout
        step["deadlines"] = {info.original_execution_run_id: timeout_at.timestamp()}
    stream = run.streams.open_step(step["summary"]) if execution.stream else None
    try:
        outcome = await _first_answer(activity, step, execution, stream)
        await settle(run, outcome, local=execution.local, task_queue=execution.task_queue)
    except (Exception, asyncio.CancelledError):
        if stream:
            run.streams.close_step(stream, None)
        raise
    if stream:
        run.streams.close_step(stream, outcome["answer"]["text"])
    return outcome


async def _first_answer(
    activity: str, step: Step, execution: Execution, stream: wire.StreamedStep | None
) -> Outcome:
    deadline: datetime | None = None
    launch = 0
    while True:
        launch += 1
        if stream:
            step["stream"] = {**stream, "launch": launch}
        try:
            return await _call(activity, step, execution)
        except ProviderError as error:
            # Moving on would hide a broken key from its owner, and perhaps spend their credits instead.
            is_owners = error.provider_type == "CUSTOM" and error.kind in ("auth", "out_of_money")
            if is_owners or len(step["models"]) == 1:
                raise
            step["models"] = step["models"][1:]
        except QuotaExceeded as refusal:
            # A workflow's budget never renews.
            if execution.wait_for_credits is None or refusal.budget == "workflow":
                raise
            deadline = deadline or workflow.now() + execution.wait_for_credits
            if not await _credits_arrive(step, refusal, deadline, execution):
                raise


async def _call(activity: str, step: Step, execution: Execution) -> Outcome:
    model = step["models"][0]
    purpose = step["summary"] or ("Embed" if activity == wire.EMBED else "Generate")
    options: dict[str, Any] = {
        **execution.activity_options(),
        "result_type": RawValue,
        "summary": shorten(escape_markdown(f"{purpose} · {model or 'default model'}"), 300),
    }
    try:
        if execution.local:
            result = await workflow.execute_local_activity(activity, wire.pack(step), **options)
        else:
            result = await workflow.execute_activity(
                activity,
                wire.pack(step),
                task_queue=execution.task_queue,
                # A cancellation travels in a heartbeat's reply, and a stream should hear of it soon.
                heartbeat_timeout=execution.heartbeat_timeout
                or timedelta(seconds=10 if execution.stream else 20),
                priority=fair_priority(execution.priority, step["payer"]),
                **options,
            )
    except FailureError as error:
        if typed := _typed(error, model):
            raise typed from None
        raise
    outcome: Outcome = wire.unpack(result)
    return outcome


def _typed(error: Exception, model: str | None) -> BaseException | None:
    # A local activity's failure comes without the ActivityError around it.
    cause = error.cause if isinstance(error, ActivityError) else error
    if isinstance(cause, CancelledError):
        return asyncio.CancelledError()
    if typed := StepmeterError.find(error):
        return typed
    if isinstance(cause, TimeoutError):
        which = f"{cause.type.name.lower()}_timeout" if cause.type else "timeout"
        return ProviderError.of(
            "timeout",
            f"The step on {quoted(model or 'the default model')} passed its {which}. Give it more time, and "
            "check that a worker with the plugin is running.",
            provider=(model or "").partition(":")[0],
            retryable=True,
        )
    return None


async def _credits_arrive(
    step: Step, refusal: QuotaExceeded, deadline: datetime, execution: Execution
) -> bool:
    """Waits in one activity's retries, which Temporal keeps out of the history."""
    left = deadline - workflow.now()
    if left < timedelta(milliseconds=1):
        return False
    payer = step["payer"]
    probe = {"id": step["id"], "payer": payer, "refusal": refusal.details[0]}
    try:
        await workflow.execute_activity(
            wire.WAIT,
            wire.pack(probe),
            result_type=RawValue,
            task_queue=execution.task_queue,
            schedule_to_close_timeout=left,
            start_to_close_timeout=timedelta(seconds=30),
            retry_policy=RetryPolicy(maximum_interval=timedelta(seconds=30)),
            priority=fair_priority(execution.priority, payer),
            summary="Wait for credits",
        )
    except ActivityError as error:
        if isinstance(error.cause, CancelledError):
            raise asyncio.CancelledError from None
        # Temporal gives up once the next look would come too late. The step takes a last one at the deadline.
        await workflow.sleep(max(deadline - workflow.now(), timedelta(milliseconds=1)))
    return True


def fair_priority(given: Priority | None, payer: Payer) -> Priority:
    """Adds the organization as the fairness key, unless the step or its workflow has one."""
    priority = given or Priority.default
    if priority.fairness_key or workflow.info().priority.fairness_key:
        return priority
    key = payer["organization_id"]
    return replace(
        priority, fairness_key=key if len(key.encode()) <= _MAX_FAIRNESS_KEY_BYTES else digest(key)
    )
