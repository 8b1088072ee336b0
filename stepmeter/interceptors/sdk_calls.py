"""Names a workflow's activities for the SDK calls in them, and commits those when the run ends.

It adds a header and never a command, so a run replays with the setting on or off, and on an older release.
"""

import asyncio
import hashlib
from collections import Counter
from contextvars import Context, copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypedDict

from temporalio import activity, worker, workflow
from temporalio.client import Client
from temporalio.exceptions import ApplicationError

from stepmeter.activities.context import origin, step_key
from stepmeter.activities.headers import read_header
from stepmeter.core import wire
from stepmeter.core.errors import StepmeterError
from stepmeter.core.metered import is_metered, metering_of
from stepmeter.integrations.call import leave_streams
from stepmeter.integrations.fresh import wants_fresh
from stepmeter.integrations.scope import Scope, current_scope
from stepmeter.integrations.sdk_meter import SdkMeter
from stepmeter.interceptors.track import caller_cancelled
from stepmeter.workflows.payer import current_payer

HEADER = "stepmeter-sdk-calls"
_OURS = "stepmeter."


class _Header(TypedDict):
    id: str
    """Unique in the run, and the same for every attempt."""
    fresh: bool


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
            current_scope.set("charged")
            return await self.next.execute_activity(input)
        header: _Header | None = await read_header(input, HEADER, self.client)
        wants_fresh.set(bool(header and header["fresh"]))
        key = step_key(header["id"] if header else _name_of(info))
        is_interrupted = partial(_is_interrupted, copy_context(), self.client)
        scope = Scope(
            self.meter, key, origin() if info.workflow_id else None, info.activity_type, is_interrupted
        )
        current_scope.set(scope)
        try:
            return await self.next.execute_activity(input)
        except Exception as error:
            if (refusal := scope.refusal_behind(error)) is None or _ends_with_refusal(error):
                raise
            # A framework has wrapped it, or hidden it. Temporal would try again.
            raise type(refusal)(refusal.message, *refusal.details) from error
        finally:
            if settling := leave_streams(scope.calls):
                await asyncio.wait([asyncio.wrap_future(each) for each in settling])


async def _is_interrupted(of_activity: Context, client: Client) -> bool:
    if of_activity.copy().run(activity.cancellation_details) is None:
        return False
    return not await asyncio.create_task(caller_cancelled(client), context=of_activity.copy())


def _name_of(info: activity.Info) -> str:
    """For an activity that came without our header. An id of the user's choosing can be used again."""
    return f"{info.activity_type}/{info.activity_id}/{'' if info.is_local else info.scheduled_time}"


def _ends_with_refusal(error: Exception) -> bool:
    return isinstance(error, ApplicationError) and error.non_retryable and bool(StepmeterError.find(error))


class _Workflow(worker.WorkflowInboundInterceptor):
    meter: ClassVar[SdkMeter]
    _outbound: "_Outbound | None" = None

    def init(self, outbound: worker.WorkflowOutboundInterceptor) -> None:
        if self.meter.is_used:
            outbound = self._outbound = _Outbound(outbound)
        super().init(outbound)

    async def execute_workflow(self, input: worker.ExecuteWorkflowInput) -> Any:
        try:
            result = await super().execute_workflow(input)
        except (workflow.ContinueAsNewError, asyncio.CancelledError):
            self._commit()
            raise
        except Exception as error:
            if workflow.is_failure_exception(error):
                self._commit()
            raise
        self._commit()
        return result

    def _commit(self) -> None:
        # A run that leaves the worker's cache is cancelled too, and that counts as replaying.
        if self._outbound and self._outbound.has_payer and not workflow.unsafe.is_replaying():
            self.meter.commit_soon(workflow.info().run_id)


class _Outbound(worker.WorkflowOutboundInterceptor):
    def __init__(self, next: worker.WorkflowOutboundInterceptor) -> None:
        super().__init__(next)
        self.has_payer = False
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
        payer, name = current_payer(), "activity"
        self.has_payer |= payer is not None
        if isinstance(input, worker.StartLocalActivityInput):
            # After a failed workflow task these run again, perhaps in another order.
            organization = payer["organization_id"] if payer else ""
            arguments = (each.data for each in workflow.payload_converter().to_payloads(input.args))
            content = b"\0".join([input.activity.encode(), organization.encode(), *arguments])
            name = f"local-{hashlib.sha256(content).hexdigest()[:24]}"
        elif not (payer or wants_fresh.get()):
            return
        self._started[name] += 1
        header: _Header = {"id": f"{name}-{self._started[name]}", "fresh": wants_fresh.get()}
        input.headers = {**input.headers, HEADER: wire.payload(header)}
