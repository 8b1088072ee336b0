"""Runs one activity for a step, on its first model, and gives its failure a type."""

from dataclasses import replace
from datetime import timedelta
from typing import cast

from temporalio import workflow
from temporalio.common import Priority, RawValue
from temporalio.exceptions import FailureError, TimeoutError

from stepmeter.core import wire
from stepmeter.core.errors import ProviderError, StepmeterError
from stepmeter.core.text import digest, escape_markdown, quoted, shorten
from stepmeter.core.wire import Outcome, Payer, Step
from stepmeter.workflows.options import MAX_FAIRNESS_KEY_BYTES, Execution
from stepmeter.workflows.run import Run
from stepmeter.workflows.settlement import cause_of, execute, kept_outcome, may_hide_a_charge

_STORED_FROM_BYTES = 256 * 1024
"""By default, external storage takes a payload of this size or more out of the history."""


async def launch(run: Run, activity: str, step: Step, execution: Execution) -> Outcome:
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
