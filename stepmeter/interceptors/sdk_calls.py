"""Names a workflow's activities for the SDK calls in them, and commits those when the run ends.

It adds a header and never a command, so a run replays with the setting on or off, and on an older release.
"""

import re
from collections import Counter
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

from temporalio import activity, worker, workflow
from temporalio.exceptions import ApplicationError, CancelledError

from stepmeter.activities.caller import ActivityCaller
from stepmeter.activities.context import WorkerContext, origin, step_key
from stepmeter.activities.headers import read_header
from stepmeter.core import wire
from stepmeter.core.metered import is_metered
from stepmeter.core.text import digest
from stepmeter.integrations.context import in_activity
from stepmeter.integrations.scope import Scope
from stepmeter.integrations.sdk_meter import SdkMeter
from stepmeter.workflows.covering import wants_fresh
from stepmeter.workflows.payer import current_payer, root_run

HEADER = "stepmeter-sdk-calls"
_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")


class _Header(TypedDict):
    id: str | None
    """Of a local activity: unique in the run, and the same whenever it runs again."""
    fresh: bool
    root: NotRequired[wire.RunName]
    """A child's outermost workflow, if no payer comes along to name it."""


async def run_with_sdk_calls(
    context: WorkerContext, input: worker.ExecuteActivityInput, next: worker.ActivityInboundInterceptor
) -> Any:
    """Runs an activity that is no step itself, so that each SDK call in it is one."""
    info = activity.info()
    header: _Header = await read_header(input, HEADER, context.client) or _Header(id=None, fresh=False)
    # A retry may ask something else, so an answer that comes after this attempt's timeout serves nobody.
    caller = ActivityCaller(context.client, retry_delivers=False)
    scope = Scope(
        key=step_key(header["id"] or _name_of(info)),
        origin=replace(origin(), root=header.get("root")) if info.workflow_id else None,
        activity_type=info.activity_type,
        caller=caller,
        wants_fresh=header["fresh"],
    )
    try:
        with in_activity(context.sdk, scope):
            return await next.execute_activity(input)
    except Exception as error:
        if not (isinstance(error, CancelledError) or scope.refusal_behind(error)):
            context.sdk.note_failure(scope)
        if _is_deliberate(error) or (refusal := scope.refusal_behind(error)) is None:
            raise
        # A framework has wrapped it, and Temporal would try again.
        raise type(refusal)(refusal.message, *refusal.details) from error
    finally:
        await scope.end_streams()
        caller.note_end()


def _name_of(info: activity.Info) -> str:
    """A name that all attempts share. It has the time in it, because a user can choose an id twice."""
    return f"{info.activity_type}/{info.activity_id}/{'' if info.is_local else info.scheduled_time}"


def _is_deliberate(error: Exception) -> bool:
    """Whether the activity's own code has decided how Temporal is to go on."""
    if isinstance(error, CancelledError):  # Of a blocking activity.
        return True
    return isinstance(error, ApplicationError) and (error.non_retryable or error.next_retry_delay is not None)


class SdkCalls:
    """One run's side of the SDK calls in its activities."""

    def __init__(self, meter: SdkMeter | None) -> None:
        """`meter` is None if this process has no client that is metered."""
        self._meter = meter
        self._may_be_charged = False
        self._started: Counter[str] = Counter()

    def commit(self) -> None:
        # A run that leaves the worker's cache is cancelled too, and that counts as replaying.
        if self._meter and self._may_be_charged and not workflow.unsafe.is_replaying():
            self._meter.commit_soon(workflow.info().run_id)

    def add_header(self, input: worker.StartActivityInput | worker.StartLocalActivityInput) -> None:
        if is_metered(input.activity):
            return
        self._may_be_charged |= current_payer() is not None
        header: _Header = {"id": None, "fresh": wants_fresh()}
        if self._meter and isinstance(input, worker.StartLocalActivityInput):
            header["id"] = self._local_id(input)
        if self._meter and workflow.info().root and current_payer() is None:
            header["root"] = root_run()
        if header["id"] or header["fresh"] or "root" in header:
            input.headers = {**input.headers, HEADER: wire.payload(header)}

    def _local_id(self, input: worker.StartLocalActivityInput) -> str:
        """Names a local activity by its arguments, as a failed task's can run again in another order."""
        payer = current_payer()
        # Not through the converter, which would use up an iterator, as Pydantic makes of any `Iterable`.
        arguments = _ADDRESS.sub("", repr(input.args))
        name = digest(input.activity, payer and wire.who_pays(payer), arguments)
        self._started[name] += 1
        return f"local-{name}-{self._started[name]}"
