"""The workflow's side of a `@metered` activity: it sends the payer along, and takes the receipt off."""

import asyncio
import base64
import json
from collections.abc import Callable
from typing import Any, TypeVar, cast

from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue
from temporalio.converter import ActivitySerializationContext, PayloadConverter, WithSerializationContext
from temporalio.exceptions import FailureError
from temporalio.worker import StartActivityInput, StartLocalActivityInput

from stepmeter.core import wire
from stepmeter.core.errors import StepmeterError
from stepmeter.core.text import quoted
from stepmeter.core.wire import Step
from stepmeter.workflows.launch import fair_priority
from stepmeter.workflows.payer import required_payer
from stepmeter.workflows.run import Run
from stepmeter.workflows.settlement import cause_of, kept_outcome, may_hide_a_charge, settle

InputT = TypeVar("InputT", StartActivityInput, StartLocalActivityInput)

_NOT_CHARGED = "The `@metered` activity %s came back uncharged. Give its worker the plugin."


def start_metered(
    input: InputT, start: Callable[[InputT], workflow.ActivityHandle[Any]]
) -> workflow.ActivityHandle[Any]:
    run, payer = Run.current(), required_payer()
    task_queue = input.task_queue if isinstance(input, StartActivityInput) else None
    local = isinstance(input, StartLocalActivityInput)
    converter = _converter(input.activity, input.activity_id, task_queue, local)
    # Only a local activity can run again in another order, so only its arguments are part of its name.
    arguments: list[Payload] = converter.to_payloads(input.args) if local else []
    names = [input.activity.encode(), payer["organization_id"].encode(), *(each.data for each in arguments)]
    step: Step = {"id": run.step_id(b"\0".join(names)), "payer": payer}
    if local:
        # A second encoding would find an iterator used up.
        input.args = [RawValue(each) for each in arguments]
        step["room"] = run.task.promise_room()
    input.headers = {**input.headers, wire.STEP_HEADER: wire.payload(step)}
    if isinstance(input, StartActivityInput):
        input.priority = fair_priority(input.priority, payer)
    result_type, input.ret_type = input.ret_type, RawValue
    handle = start(input)

    async def result() -> Any:
        payload, outcome = Payload(), None
        try:
            payload = (await handle).payload
        except FailureError as error:
            cause = cause_of(error)
            typed = StepmeterError.find(cause)
            if may_hide_a_charge(cause, local=local):
                outcome = await kept_outcome(run, step, local=local)
            if typed and not outcome:
                raise typed from None
            if not outcome:
                raise
        finally:
            if local:
                run.task.use_room(step["room"], payload.ByteSize())
        if wire.OUTCOME_METADATA in payload.metadata:
            outcome = json.loads(payload.metadata[wire.OUTCOME_METADATA])
        elif not outcome:
            # No error, because a test's mock of the activity has no outcome either.
            workflow.logger.warning(_NOT_CHARGED, quoted(input.activity))
        if outcome:
            outcome["receipt"]["summary"] = input.summary or input.activity
            await settle(run, outcome, local=local, task_queue=task_queue)
            if "answer" in outcome:
                payload = Payload.FromString(base64.b64decode(outcome["answer"]["payload"]))
        return converter.from_payloads([payload], [result_type] if result_type else None)[0]

    def cancel_if_never_awaited(task: asyncio.Task[Any]) -> None:
        if task.cancelled():
            handle.cancel()

    task = asyncio.create_task(result())
    task.add_done_callback(cancel_if_never_awaited)
    # A handle is a task and nothing more.
    return cast(workflow.ActivityHandle[Any], task)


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
