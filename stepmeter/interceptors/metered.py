"""The workflow's side of a `@metered` activity: it sends the payer along, and takes the receipt off.

A worker knows that an activity is `@metered` only if it has imported its module, and another worker may have
started the activity. So what follows the activity goes by the history: its result, or its failure's marker.
"""

import asyncio
import base64
import json
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import Context, copy_context
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue
from temporalio.converter import ActivitySerializationContext, PayloadConverter, WithSerializationContext
from temporalio.exceptions import FailureError
from temporalio.worker import StartActivityInput, StartLocalActivityInput

from stepmeter.core import metered, patches, wire
from stepmeter.core.errors import InvalidRequest, StepmeterError
from stepmeter.core.text import digest, quoted
from stepmeter.core.wire import Outcome, Payer, Step
from stepmeter.workflows.launch import cause_of, fair_priority, kept_outcome, may_hide_a_charge, settle
from stepmeter.workflows.payer import current_payer, has_new_sender, own_payer, required_payer
from stepmeter.workflows.run import Run
from stepmeter.workflows.versions import has_marker, mark, marker_of, patched

InputT = TypeVar("InputT", StartActivityInput, StartLocalActivityInput)

_NOT_CHARGED = "The `@metered` activity %s came back uncharged. Give its worker the plugin."


class Handle(workflow.ActivityHandle[Any]):
    """The handle of an activity whose result a task of ours reads first.

    If the activity turns out to be no step, its waiters wake as early as the SDK's handle would wake them.
    One more turn of the event loop could change the order of a workflow's commands.
    """

    def __init__(self, of_sdk: asyncio.Task[Any], read: Callable[[Self], Coroutine[Any, Any, Any]]) -> None:
        super().__init__(read(self))
        self.is_step = False
        self._of_sdk = of_sdk
        self._waiters: list[tuple[Callable[[Any], object], Context]] = []
        super().add_done_callback(self._wake)
        getattr(self.get_loop(), patches.REGISTER_TASK.name)(self, name=None)
        # Not at once, so that it comes after `read`, which by then waits for the same handle.
        self.get_loop().call_soon(of_sdk.add_done_callback, lambda _: self.is_step or self._wake(self))

    def add_done_callback(self, fn: Callable[[Self], object], /, *, context: Context | None = None) -> None:
        if self.done():
            super().add_done_callback(fn, context=context)
        else:
            self._waiters.append((fn, copy_context() if context is None else context))

    def remove_done_callback(self, fn: Callable[[Self], object], /) -> int:
        before, self._waiters = self._waiters, [each for each in self._waiters if each[0] != fn]
        return len(before) - len(self._waiters)

    def cancel(self, msg: Any | None = None) -> bool:
        return super().cancel(msg) if self.is_step or self._of_sdk.done() else self._of_sdk.cancel(msg)

    def _wake(self, _: object) -> None:
        if self.cancelled():
            self._of_sdk.cancel()  # `read` may never have begun to wait for it.
        waiters, self._waiters = self._waiters, []
        for waiter, context in waiters:
            context.run(waiter, self)


def start_own(
    input: InputT, start: Callable[[InputT], workflow.ActivityHandle[Any]], run: Run
) -> workflow.ActivityHandle[Any]:
    """Starts any activity of the user's."""
    run.own_activities += 1
    is_step, local = _is_step(input.activity), isinstance(input, StartLocalActivityInput)
    if (payer := _payer_of(input.activity, run, is_step)) is None:
        return start(input)
    own = _OwnActivity(run, run.own_activities, {"id": "", "payer": payer}, is_step, local)
    if not (is_step or workflow.unsafe.is_replaying()):
        if metered.may_be_metered_elsewhere(input.activity) and not (own_payer() or has_new_sender()):
            # A replay by a worker that knows it as a step looks for this marker.
            patched("lent-payer")
        plain = start(input)
        plain.add_done_callback(lambda _: plain.cancelled() or own.fails_as_step(plain.exception()))
        return plain
    task_queue = input.task_queue if isinstance(input, StartActivityInput) else None
    converter = _converter(input.activity, input.activity_id, task_queue, local)
    if is_step:
        _announce(input, own.step, run, converter)
    result_type, input.ret_type = input.ret_type, RawValue
    of_sdk = start(input)

    async def result(handle: Handle) -> Any:
        payload, outcome = await own.ending(of_sdk, handle)
        if outcome:
            outcome["receipt"]["summary"] = input.summary or input.activity
            await settle(run, outcome, local=local, task_queue=task_queue)
            if "answer" in outcome:
                payload = Payload.FromString(base64.b64decode(outcome["answer"]["payload"]))
        elif is_step and run.can_charge:
            # No error, because a test's mock of the activity has no outcome either.
            workflow.logger.warning(_NOT_CHARGED, quoted(input.activity))
        return payload and converter.from_payloads([payload], [result_type] if result_type else None)[0]

    handle = Handle(of_sdk, result)
    handle.is_step = is_step
    return handle


def _is_step(name: str) -> bool:
    if metered.is_metered(name):
        return metered.was_always_metered(name) or patched("metered")
    if workflow.unsafe.is_replaying() and metered.were_all_always_metered():
        patched("metered")  # A worker that knew the activity may have left this marker, which needs a match.
    return False


def _payer_of(activity: str, run: Run, is_step: bool) -> Payer | None:
    """Refuses a step that has no payer, unless the worker observes. Another activity needs none.

    Workers that import differently would disagree here, so either choice leaves a marker for a replay.
    Earlier releases left none, and a replay of their runs goes by this worker's own imports.
    """
    refused, started = f"unpaid-{run.own_activities}", f"started-unpaid-{digest(activity)[:12]}"
    if not has_marker(refused) and current_payer() is None:
        if has_marker(started) and workflow.unsafe.is_replaying():
            return None
        if is_step and run.is_observing and not workflow.unsafe.is_replaying():
            mark(started)
            return None
        if not (is_step or has_marker(started)) and metered.may_be_metered_elsewhere(activity):
            mark(started)
    try:
        return required_payer() if is_step or has_marker(refused) else current_payer()
    except InvalidRequest:
        mark(refused)
        raise


def _announce(input: InputT, step: Step, run: Run, converter: PayloadConverter) -> None:
    """Names the step, and tells the activity's worker to send a receipt with the result."""
    names = [input.activity.encode(), step["payer"]["organization_id"].encode()]
    if isinstance(input, StartActivityInput):
        input.priority = fair_priority(input.priority, step["payer"])
    else:
        # Only a local activity can run again in another order, so only its arguments are part of its name.
        arguments = converter.to_payloads(input.args)
        names += [each.data for each in arguments]
        # A second encoding would find an iterator used up.
        input.args = [RawValue(each) for each in arguments]
        step["room"] = run.task.promise_room()
    step["id"] = run.step_id(b"\0".join(names))
    input.headers = {**input.headers, wire.STEP_HEADER: wire.payload(run.task.with_history_size(step))}


@dataclass
class _OwnActivity:
    run: Run
    number: int
    step: Step
    is_step: bool
    """Whether this worker knows that the activity is `@metered`."""
    local: bool

    async def ending(self, of_sdk: Awaitable[Any], handle: Handle) -> tuple[Payload | None, Outcome | None]:
        payload: Payload | None = None
        try:
            result = await of_sdk
            payload = result and result.payload
        except FailureError as error:
            handle.is_step = self.fails_as_step(error)
            if not handle.is_step:
                raise
            cause = cause_of(error)
            may_be_kept = may_hide_a_charge(cause, local=self.local)
            if may_be_kept and (kept := await kept_outcome(self.run, self.step, local=self.local)):
                return None, kept
            if typed := StepmeterError.find(cause):
                raise typed from None
            raise
        finally:
            if "room" in self.step:
                self.run.task.use_room(self.step["room"], payload.ByteSize() if payload else 0)
        receipt = payload.metadata.get(wire.OUTCOME_METADATA) if payload else None
        handle.is_step = bool(receipt)
        return payload, json.loads(receipt) if receipt else None

    def fails_as_step(self, error: BaseException | None) -> bool:
        """Whether a failure is handled as a step's, which restores its type and looks for a charged answer.

        That changes the commands that follow, so a marker tells a replay what this worker has decided.
        """
        if not isinstance(error, FailureError):
            return False
        as_step, as_plain, cause = f"step-{self.number}", f"plain-{self.number}", cause_of(error)
        may_be_kept = may_hide_a_charge(cause, local=self.local)
        has_looked = marker_of("kept-answer") is not None
        if not workflow.unsafe.is_replaying():
            if self.is_step:
                mark(as_step)
            elif StepmeterError.find(cause) or (may_be_kept and (has_looked or self.run.knows_of_steps)):
                mark(as_plain)
            return self.is_step
        if has_marker(as_step) or has_marker(as_plain):
            return has_marker(as_step)
        # Earlier releases left neither marker.
        return self.is_step or (may_be_kept and has_looked and not self.run.knows_of_steps)


def _converter(
    activity: str, activity_id: str | None, task_queue: str | None, local: bool
) -> PayloadConverter:
    """The converter as the activity itself has it."""
    converter, info = workflow.payload_converter(), workflow.info()
    if not isinstance(converter, WithSerializationContext):
        return converter
    return converter.with_context(
        ActivitySerializationContext(
            namespace=info.namespace,
            workflow_id=info.workflow_id,
            workflow_type=info.workflow_type,
            activity_type=activity,
            activity_id=activity_id,
            activity_task_queue=task_queue or info.task_queue,
            is_local=local,
        )
    )
