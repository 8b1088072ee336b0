"""Runs a step: the call, its fallbacks, and the waits for credits and for its turn.

Each wait is one activity that fails while there is no room. Temporal keeps its retries out of the history,
and between two of them it takes no worker's slot. The worker that finds room completes it.
"""

import asyncio
import json
from dataclasses import replace
from datetime import datetime, timedelta

from temporalio import workflow
from temporalio.common import RetryPolicy
from temporalio.exceptions import ActivityError

from stepmeter.core import wire
from stepmeter.core.errors import InvalidRequest, ProviderError, QuotaExceeded
from stepmeter.core.requests import NEEDS_NEWER_WORKER
from stepmeter.core.text import shorten
from stepmeter.core.wire import Outcome, RequestJson, Step
from stepmeter.workflows import requests
from stepmeter.workflows.launch import execute, fair_priority, is_unread_edit, launch, settle
from stepmeter.workflows.options import Execution
from stepmeter.workflows.payer import required_payer
from stepmeter.workflows.run import Run, noting_mistakes
from stepmeter.workflows.versions import patched

_MOMENT = timedelta(milliseconds=1)


async def execute_step(
    activity: str, request: RequestJson, execution: Execution, key: str | None = None
) -> Outcome:
    """With a `key`, it is one step with any other that has that key."""
    run, payer = Run.current(), required_payer()
    with noting_mistakes():
        models = requests.models_of(execution)
    text, run.has_steps = wire.dumps(request), True
    step: Step = {
        "id": "",
        "payer": payer,
        "summary": execution.summary and shorten(execution.summary, 200),
        "request": request,
        "models": models,
        "platform_key": bool(execution.platform_key),
    }
    if key:
        step["key"] = key
    info = workflow.info()
    if info.run_timeout:
        timeout_at = max(info.start_time, info.workflow_start_time) + info.run_timeout
        step["deadlines"] = {info.original_execution_run_id: timeout_at.timestamp()}
    # A local step's input is in no history, so it neither needs shortening nor can be built on.
    is_turn = activity == wire.LLM and not execution.local
    edit, base = (run.conversations.edit(text) if is_turn else None) or (None, None)
    if not (edit and _fits_only_as(edit, text, run)):
        with noting_mistakes():
            requests.check_size(text, has_external_storage=run.has_external_storage)
    name = wire.dumps([activity, payer["organization_id"], models]) + (requests.id_text(request) or text)
    step["id"] = run.step_id(name.encode())
    if edit:
        step["edit"] = edit
        del step["request"]
    stream = run.streams.open_step(step["summary"]) if execution.stream else None
    try:
        outcome = await _first_answer(run, activity, step, text, execution, stream)
        if is_turn:
            run.conversations.answered(text, base, reads_edits=outcome.get("reads_edits", False))
        await settle(run, outcome, local=execution.local, task_queue=execution.task_queue)
    except (Exception, asyncio.CancelledError):
        if stream:
            run.streams.close_step(stream, None)
        raise
    if stream:
        run.streams.close_step(stream, outcome["answer"]["text"])
    return outcome


def _fits_only_as(edit: wire.Edit, text: str, run: Run) -> bool:
    if run.has_external_storage or len(text.encode()) <= wire.MAX_PAYLOAD_BYTES:
        return False
    return len(wire.dumps(edit).encode()) <= wire.MAX_PAYLOAD_BYTES and patched("long-request")


async def _first_answer(
    run: Run, activity: str, step: Step, text: str, execution: Execution, stream: wire.StreamedStep | None
) -> Outcome:
    deadline: datetime | None = None
    refusals, asked_at, untried = 0, workflow.time(), step["models"]
    failure: ProviderError | None = None
    not_allowed: QuotaExceeded | None = None
    if stream:
        step["stream"] = {**stream, "launch": 0}
    while True:
        try:
            return await _launch_in_turn(run, activity, step, execution, asked_at)
        except ProviderError as error:
            # Moving on would hide a broken key from its owner, and perhaps spend their credits instead.
            is_owners = error.provider_type == "CUSTOM" and error.kind in ("auth", "out_of_money")
            if is_owners or len(step["models"]) == 1:
                raise
            failure, step["follows_failure"] = error, True
            untried = step["models"] = step["models"][1:]
        except QuotaExceeded as error:
            refusal = error
            if error.budget == "plan":
                refusal = not_allowed = not_allowed or error
                if len(step["models"]) > 1:
                    step["models"] = step["models"][1:]
                    continue
                if failure:
                    raise failure from None
            # A workflow's budget never renews.
            if execution.wait_for_credits is None or refusal.budget == "workflow":
                raise refusal from None
            # The wait may end in an upgrade, which may allow the models that were skipped.
            step["models"], not_allowed = untried, None
            deadline = deadline or workflow.now() + execution.wait_for_credits
            if not await _credits_arrive(step, refusal, deadline, execution):
                raise refusal from None
        except InvalidRequest as error:
            # A run of release 0.2 waited here when a worker of 0.1 had refused one of the newer arguments.
            refusals += 1
            if NEEDS_NEWER_WORKER not in str(error) or refusals >= 100:
                raise
            await workflow.sleep(min(refusals / 10, 5))
        except ActivityError as error:
            if not (is_unread_edit(step, error) and patched("whole-request")):
                raise
            run.conversations.forget()
            del step["edit"]
            step["request"] = json.loads(text)
            requests.check_size(text, has_external_storage=run.has_external_storage)


async def _launch_in_turn(
    run: Run, activity: str, step: Step, execution: Execution, asked_at: float
) -> Outcome:
    """Runs the step on its first model, and waits whenever the guard says that it is not its turn."""
    sent = step
    while True:
        if "stream" in step:
            step["stream"]["launch"] += 1
        launched_at = workflow.now()
        try:
            return await launch(run, activity, sent, execution)
        except QuotaExceeded as refusal:
            if "waits_its_turn" not in refusal.details[0]:
                raise
            execution = _with_retries_left(execution, refusal, workflow.now() - launched_at)
            await _turn_comes(step, refusal, asked_at, execution)
            sent = {**step, "was_called": True}


async def _credits_arrive(
    step: Step, refusal: QuotaExceeded, deadline: datetime, execution: Execution
) -> bool:
    """Returns whether the step should be tried again, which is False once the deadline has passed."""
    left = deadline - workflow.now()
    if left < _MOMENT:
        return False
    try:
        await _wait(wire.WAIT, "Wait for credits", step, refusal, execution, left)
    except ActivityError:
        # Temporal gives up once the next look would come too late. The step takes a last one at the deadline.
        await workflow.sleep(max(deadline - workflow.now(), _MOMENT))
    return True


async def _turn_comes(step: Step, refusal: QuotaExceeded, asked_at: float, execution: Execution) -> None:
    """A step keeps its place by `asked_at`, so a retry or a fallback does not go to the end of the line."""
    await _wait(wire.WAIT_FOR_TURN, "Wait for a turn", step, refusal, execution, None, asked_at=asked_at)


def _with_retries_left(execution: Execution, refusal: QuotaExceeded, taken: timedelta) -> Execution:
    """The options for a step's next activity, after one that took this long and then had to wait its turn.

    The attempt that was sent to wait is not used up. The earlier ones are, or retries would have no end.
    """
    failures = refusal.details[0]["attempt"] - 1
    if not failures:
        return execution
    policy: RetryPolicy = execution.activity_options()["retry_policy"]
    attempts, timeout = policy.maximum_attempts, execution.schedule_to_close_timeout
    return replace(
        execution,
        retry_policy=replace(policy, maximum_attempts=attempts and attempts - failures),
        schedule_to_close_timeout=timeout and max(timeout - taken, _MOMENT),
    )


async def _wait(
    activity: str,
    summary: str,
    step: Step,
    refusal: QuotaExceeded,
    execution: Execution,
    most: timedelta | None,
    **more: float,
) -> None:
    facts = refusal.details[0]
    if refusal.budget == "plan":
        # Which model an upgrade will allow is not known, so this waits for no credits.
        any_model = {"fallbacks": step["models"][1:], "least_credits": 0, "hold_credits": 0}
        facts = {**facts, "step": facts["step"] | any_model}
    probe = {"id": step["id"], "key": step.get("key"), "payer": step["payer"], "refusal": facts}
    await execute(
        activity,
        wire.pack(probe | more),
        task_queue=execution.task_queue,
        schedule_to_close_timeout=most,
        start_to_close_timeout=timedelta(seconds=30),
        retry_policy=RetryPolicy(maximum_interval=timedelta(seconds=30)),
        priority=fair_priority(execution.priority, step["payer"]),
        summary=summary,
    )
