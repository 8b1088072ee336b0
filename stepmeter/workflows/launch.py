"""Runs one activity for a step, gives its failure a type, and finishes what the activity had to leave."""

import asyncio
import json
from dataclasses import replace
from datetime import timedelta
from typing import Any, cast

from temporalio import workflow
from temporalio.common import Priority, RawValue, RetryPolicy
from temporalio.exceptions import ActivityError, CancelledError, FailureError, TimeoutError, TimeoutType

from stepmeter.core import wire
from stepmeter.core.errors import DatabaseUnavailable, ProviderError, StepmeterError
from stepmeter.core.text import digest, escape_markdown, quoted, shorten
from stepmeter.core.wire import Outcome, Payer, Step
from stepmeter.workflows.options import MAX_FAIRNESS_KEY_BYTES, Execution
from stepmeter.workflows.run import Run
from stepmeter.workflows.versions import patched

_STORED_FROM_BYTES = 256 * 1024
"""By default, external storage takes a payload of this size or more out of the history."""
_UNTIL_DONE = RetryPolicy(maximum_interval=timedelta(seconds=10))
_TIMEOUT = timedelta(seconds=30)


async def launch(run: Run, activity: str, step: Step, execution: Execution) -> Outcome:
    """Runs the step on its first model."""
    try:
        return cast(Outcome, wire.unpack(await _result(run, activity, step, execution)))
    except FailureError as error:
        cause, model = cause_of(error), step["models"][0]
        typed = StepmeterError.find(cause)
        is_unforeseen = not (typed or isinstance(cause, TimeoutError) or is_unread_edit(step, error))
        is_lost = is_unforeseen or may_hide_a_charge(cause, local=execution.local)
        if is_lost and (kept := await kept_outcome(run, step, local=execution.local)):
            return kept
        if typed:
            raise typed from None
        if not isinstance(cause, TimeoutError):
            raise
        which = f"{cause.type.name.lower()}_timeout" if cause.type else "timeout"
        raise ProviderError.of(
            "timeout",
            f"The step on {quoted(model or 'the default model')} passed its {which}. Give it more time, and "
            "check that a worker with the plugin is running.",
            provider=(model or "").partition(":")[0],
            retryable=True,
        ) from None


def is_unread_edit(step: Step, error: FailureError) -> bool:
    """Whether a worker could not rebuild the request from an edit. In old histories that is a KeyError."""
    return "edit" in step and getattr(cause_of(error), "type", None) in (wire.UNKNOWN_BASE, "KeyError")


async def _result(run: Run, activity: str, step: Step, execution: Execution) -> RawValue:
    purpose = step["summary"] or ("Embed" if activity == wire.EMBED else "Generate")
    summary = shorten(escape_markdown(f"{purpose} · {step['models'][0] or 'default model'}"), 300)
    options = {**execution.activity_options(), "summary": summary}
    if execution.local:
        await run.task.make_room(0)
        room, used = run.task.promise_room(), 0
        try:
            argument = wire.pack(run.task.with_history_size({**step, "room": room}))
            result = await execute(activity, argument, local=True, **options)
            used = _in_history(run, result)
            return result
        finally:
            run.task.use_room(room, used)
    argument = wire.pack(step)
    await run.task.make_room(_in_history(run, argument))
    if (sized := run.task.with_history_size(step)) is not step:
        argument = wire.pack(sized)
    return await execute(
        activity,
        argument,
        task_queue=execution.task_queue,
        # A cancellation travels in a heartbeat's reply, and a stream should hear of it soon.
        heartbeat_timeout=execution.heartbeat_timeout or timedelta(seconds=10 if execution.stream else 20),
        priority=fair_priority(execution.priority, step["payer"]),
        **options,
    )


def _in_history(run: Run, value: RawValue) -> int:
    size = len(value.payload.data)
    return min(size, _STORED_FROM_BYTES) if run.has_external_storage else size


def fair_priority(given: Priority | None, payer: Payer) -> Priority:
    """Adds the organization as the fairness key, unless the step or its workflow has one."""
    priority = given or Priority.default
    if priority.fairness_key or workflow.info().priority.fairness_key:
        return priority
    key = payer["organization_id"]
    return replace(priority, fairness_key=key if len(key.encode()) <= MAX_FAIRNESS_KEY_BYTES else digest(key))


async def settle(run: Run, outcome: Outcome, *, local: bool, task_queue: str | None) -> None:
    """Returns once the step is in the journal and `outcome` holds its whole answer."""
    run.collect(outcome, local=local)
    if "unrecorded" in outcome:
        # Shielded: the step was answered, so a cancellation must not take its charge along.
        recording = asyncio.create_task(record(outcome.pop("unrecorded"), task_queue))
        try:
            await asyncio.shield(recording)
        except asyncio.CancelledError:
            await recording
            raise
    if "parts" in outcome:
        outcome["answer"] = json.loads(await _read_parts(run, outcome, task_queue))


async def _read_parts(run: Run, outcome: Outcome, task_queue: str | None) -> str:
    place = {"step_key": outcome["step_key"], "organization_id": outcome["receipt"]["organization_id"]}
    count, parts = outcome.pop("parts"), []
    run.task.unread_parts += count
    try:
        for n in range(count):
            parts.append(
                await _until_done(wire.READ_ANSWER, {**place, "part": n}, task_queue, "Read a long answer")
            )
            run.task.unread_parts -= 1
    finally:
        run.task.unread_parts -= count - len(parts)
    return "".join(parts)


def may_hide_a_charge(failure: BaseException | None, *, local: bool) -> bool:
    """Whether an activity that ended in this failure may have an attempt that was charged."""
    if isinstance(failure, TimeoutError):
        # A step that never started is free, unless a cause shows an earlier attempt. A local one hides that.
        return failure.type != TimeoutType.SCHEDULE_TO_START or failure.cause is not None or local
    if typed := StepmeterError.find(failure):
        # Without the database, an attempt cannot tell whether an earlier one was charged.
        return isinstance(typed, DatabaseUnavailable) and wire.NEVER_ADMITTED not in typed.details
    return getattr(failure, "type", None) == "WorkerShutdown"


async def kept_outcome(run: Run, step: wire.Step, *, local: bool) -> Outcome | None:
    """The answer of a last attempt that was charged, and whose worker then failed to report it.

    Without one, an attempt that is still running will not be charged.
    """
    if not patched("kept-answer"):
        return None
    room = run.task.promise_room()
    # By the clock that dates the step's attempts: Temporal's, or for a local step this worker's.
    failed = {"failed_at": None if local else workflow.time(), "room": room}
    try:
        # Local, because the step's own task queue may have no worker left.
        kept = await execute(
            wire.KEPT_ANSWER,
            wire.pack({"id": step["id"], "key": step.get("key"), "payer": step["payer"], **failed}),
            local=True,
            schedule_to_close_timeout=_TIMEOUT,
            retry_policy=RetryPolicy(maximum_interval=timedelta(seconds=2)),
            summary="Look for an answer that was charged",
        )
    except FailureError:
        return None
    finally:
        run.task.use_room(room, room)
    outcome: Outcome | None = wire.unpack(kept)
    return outcome


async def execute(activity: str, argument: RawValue, *, local: bool = False, **options: Any) -> RawValue:
    """Runs one of Stepmeter's activities. Its cancellation is raised as asyncio's."""
    start: Any = workflow.execute_local_activity if local else workflow.execute_activity
    try:
        result: RawValue = await start(activity, argument, result_type=RawValue, **options)
    except FailureError as error:
        if isinstance(cause_of(error), CancelledError):
            raise asyncio.CancelledError from None
        raise
    return result


def cause_of(error: FailureError) -> BaseException | None:
    """An activity's own error. Only a regular activity's is wrapped in an ActivityError."""
    # What the workflow was handling when it ran the step is no cause of this.
    error.__suppress_context__ = True
    return error.cause if isinstance(error, ActivityError) else error


async def record(entry: wire.Entry, task_queue: str | None = None) -> None:
    await _until_done(wire.RECORD, entry, task_queue, "Record usage once the database is back")


async def _until_done(activity: str, argument: Any, task_queue: str | None, summary: str) -> Any:
    options = {"task_queue": task_queue, "start_to_close_timeout": _TIMEOUT, "retry_policy": _UNTIL_DONE}
    try:
        return wire.unpack(
            await execute(activity, wire.pack(argument), local=False, summary=summary, **options)
        )
    except ActivityError as error:
        if typed := StepmeterError.find(error):
            raise typed from None
        raise
