"""What follows an answer inside the workflow: its receipt, and what the activity had to leave undone."""

import asyncio
import json
from datetime import timedelta
from typing import Any

from temporalio import workflow
from temporalio.common import RawValue, RetryPolicy
from temporalio.exceptions import ActivityError, CancelledError, FailureError, TimeoutError, TimeoutType

from stepmeter.core import wire
from stepmeter.core.errors import DatabaseUnavailable, StepmeterError
from stepmeter.core.wire import Outcome
from stepmeter.workflows.run import Run
from stepmeter.workflows.versions import patched

_UNTIL_DONE = RetryPolicy(maximum_interval=timedelta(seconds=10))
_TIMEOUT = timedelta(seconds=30)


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
