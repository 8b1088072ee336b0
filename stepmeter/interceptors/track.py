"""Stands between the guard and every metered activity: what the activity answers is charged."""

import base64
from datetime import timedelta
from typing import Any

from temporalio import activity, worker
from temporalio.client import Client
from temporalio.service import RPCError

from stepmeter.activities.calls import StreamStopped
from stepmeter.activities.context import current_admission
from stepmeter.core.background import to_the_end
from stepmeter.interceptors import tracing
from stepmeter.ledger.journal import Journal
from stepmeter.ledger.step import Answer, OwnCall

_RPC_TIMEOUT = timedelta(seconds=5)


class TrackInterceptor(worker.ActivityInboundInterceptor):
    def __init__(self, next: worker.ActivityInboundInterceptor, journal: Journal, client: Client) -> None:
        super().__init__(next)
        self._journal, self._client = journal, client

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        admission = current_admission.get()
        if admission is None:
            return await super().execute_activity(input)
        try:
            with tracing.span(admission) as span:
                answer = await super().execute_activity(input)
                if isinstance(admission.request.content, OwnCall):
                    payload = activity.payload_converter().to_payloads([answer])[0].SerializeToString()
                    answer = Answer({"payload": base64.b64encode(payload).decode()}, admission.elapsed_ms())
                tracing.answered(span, answer)
        except StreamStopped as stopped:
            if await to_the_end(_caller_cancelled(self._client)):
                await to_the_end(self._journal.charge(admission, stopped.so_far))
            raise
        return await to_the_end(self._journal.charge(admission, answer))


async def _caller_cancelled(client: Client) -> bool:
    """As opposed to a timeout or a worker's shutdown, after which the step is tried again or fails."""
    details, info = activity.cancellation_details(), activity.info()
    if details is None or details.cancel_requested or not details.not_found:
        return details is not None and details.cancel_requested
    # Temporal says "not found" of an attempt that timed out, and of one whose workflow has ended.
    handle = client.get_workflow_handle(info.workflow_id or "", run_id=info.workflow_run_id)
    scheduled, has_closed = None, False
    try:
        async for event in handle.fetch_history_events(rpc_timeout=_RPC_TIMEOUT):
            kind = event.WhichOneof("attributes") or ""
            attributes = getattr(event, kind, None)
            if kind == "activity_task_scheduled_event_attributes":
                if event.activity_task_scheduled_event_attributes.activity_id == info.activity_id:
                    scheduled = event.event_id
            elif kind.startswith("activity_task_") and not kind.startswith("activity_task_started"):
                if getattr(attributes, "scheduled_event_id", 0) == scheduled:
                    return kind.startswith("activity_task_cancel")
            else:
                has_closed |= kind.removeprefix("workflow_execution_").startswith(_CLOSINGS)
    except RPCError:
        return False
    return has_closed


_CLOSINGS = ("completed_", "failed_", "canceled_", "terminated_", "timed_out_", "continued_as_new_")
