"""Names a workflow's activities for the SDK calls in them, and commits those when the run ends.

It adds a header and never a command, so a run replays with the setting on or off, and on an older release.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NotRequired, TypedDict

from temporalio import activity, worker, workflow
from temporalio.client import Client
from temporalio.exceptions import ApplicationError, CancelledError

from stepmeter.activities.caller import ActivityCaller
from stepmeter.activities.context import origin, step_key
from stepmeter.activities.headers import read_header
from stepmeter.core import wire
from stepmeter.core.metered import is_metered, metering_of
from stepmeter.core.text import digest
from stepmeter.integrations.context import charged_already, in_activity
from stepmeter.integrations.fresh import wants_fresh
from stepmeter.integrations.scope import Scope
from stepmeter.integrations.sdk_meter import SdkMeter
from stepmeter.interceptors.run import ends_run
from stepmeter.workflows.payer import current_payer, root_run

HEADER = "stepmeter-sdk-calls"
_OURS = "stepmeter."
_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")


class _Header(TypedDict):
    id: str | None
    """Of a local activity: unique in the run, and the same whenever it runs again."""
    fresh: bool
    root: NotRequired[wire.RunName]
    """A child's outermost workflow, if no payer comes along to name it."""


@dataclass(frozen=True)
class SdkCallsInterceptor(worker.Interceptor):
    meter: SdkMeter
    client: Client

    def intercept_activity(
        self, next: worker.ActivityInboundInterceptor
    ) -> worker.ActivityInboundInterceptor:
        return _Activity(next, self.meter, self.client)

    def workflow_interceptor_class(
        self, input: worker.WorkflowInterceptorClassInput
    ) -> type[worker.WorkflowInboundInterceptor]:
        return type("SdkCalls", (_Workflow,), {"meter": self.meter})


@dataclass
class _Activity(worker.ActivityInboundInterceptor):
    next: worker.ActivityInboundInterceptor
    meter: SdkMeter
    client: Client

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        info = activity.info()
        if info.activity_type.startswith(_OURS) or metering_of(input.fn):
            with charged_already():
                return await self.next.execute_activity(input)
        header: _Header | None = await read_header(input, HEADER, self.client)
        # A retry may ask something else, so an answer that comes after this attempt's timeout serves nobody.
        caller = ActivityCaller(self.client, retry_delivers=False)
        scope = Scope(
            key=step_key((header and header["id"]) or _name_of(info)),
            origin=replace(origin(), root=header.get("root") if header else None)
            if info.workflow_id
            else None,
            activity_type=info.activity_type,
            caller=caller,
            wants_fresh=bool(header and header["fresh"]),
        )
        try:
            with in_activity(self.meter, scope):
                return await self.next.execute_activity(input)
        except Exception as error:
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


class _Workflow(worker.WorkflowInboundInterceptor):
    meter: ClassVar[SdkMeter]

    def init(self, outbound: worker.WorkflowOutboundInterceptor) -> None:
        self._outbound = _Outbound(outbound, is_used=self.meter.is_used)
        super().init(self._outbound)

    async def execute_workflow(self, input: worker.ExecuteWorkflowInput) -> Any:
        try:
            result = await super().execute_workflow(input)
        except BaseException as error:
            if ends_run(error):
                self._commit()
            raise
        self._commit()
        return result

    def _commit(self) -> None:
        # A run that leaves the worker's cache is cancelled too, and that counts as replaying.
        if self._outbound.may_be_charged and not workflow.unsafe.is_replaying():
            self.meter.commit_soon(workflow.info().run_id)


class _Outbound(worker.WorkflowOutboundInterceptor):
    def __init__(self, next: worker.WorkflowOutboundInterceptor, *, is_used: bool) -> None:
        super().__init__(next)
        self.may_be_charged = False
        self._is_used = is_used
        self._started: Counter[str] = Counter()

    def start_activity(self, input: worker.StartActivityInput) -> workflow.ActivityHandle[Any]:
        self._add_header(input)
        return super().start_activity(input)

    def start_local_activity(self, input: worker.StartLocalActivityInput) -> workflow.ActivityHandle[Any]:
        self._add_header(input)
        return super().start_local_activity(input)

    def _add_header(self, input: worker.StartActivityInput | worker.StartLocalActivityInput) -> None:
        if input.activity.startswith(_OURS) or is_metered(input.activity):
            return
        self.may_be_charged |= self._is_used and current_payer() is not None
        header: _Header = {"id": None, "fresh": wants_fresh()}
        if self._is_used and isinstance(input, worker.StartLocalActivityInput):
            header["id"] = self._local_id(input)
        if self._is_used and workflow.info().root and current_payer() is None:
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
