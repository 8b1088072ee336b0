"""Stands between the guard and every metered activity: what the activity answers is charged."""

import asyncio
import base64
import time
from datetime import timedelta
from typing import Any

from temporalio import activity, worker
from temporalio.client import Client
from temporalio.service import RPCError

from stepmeter.activities import history
from stepmeter.activities.calls import StreamStopped
from stepmeter.activities.context import current_admission, margin_seconds, seconds_allowed
from stepmeter.activities.requests import ProviderCall
from stepmeter.core import wire
from stepmeter.core.background import to_the_end
from stepmeter.interceptors import tracing
from stepmeter.ledger import refusals
from stepmeter.ledger.journal import Journal, entry_of, receipt_of
from stepmeter.ledger.step import Admission, Answer, Charge, OwnCall

_AMPLE_SECONDS = 20


class TrackInterceptor(worker.ActivityInboundInterceptor):
    def __init__(self, next: worker.ActivityInboundInterceptor, journal: Journal, client: Client) -> None:
        super().__init__(next)
        self._journal, self._client = journal, client
        self._started = time.monotonic()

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
            if await to_the_end(caller_cancelled(self._client)):
                await to_the_end(self._journal.charge(admission, stopped.so_far))
            raise
        content = admission.request.content
        allowed = seconds_allowed(content.step if isinstance(content, ProviderCall) else None)
        taken, silence = time.monotonic() - self._started, activity.info().heartbeat_timeout
        may_be_late = taken > min(allowed, silence.total_seconds() if silence else allowed)
        if may_be_late and isinstance(content, OwnCall) and not await _is_awaited(self._client):
            raise refusals.given_up()
        return await to_the_end(
            self._charge(admission, answer, allowed - taken - margin_seconds(allowed) / 2)
        )

    async def _charge(self, admission: Admission, answer: Answer, seconds: float) -> Charge:
        """A slow database must not cost the answer its delivery. The workflow then sees to the record."""
        journal = self._journal
        if not 0 < seconds < _AMPLE_SECONDS:
            return await journal.charge(admission, answer)
        charging = journal.late.background.start(journal.charge(admission, answer))
        await asyncio.wait([charging], timeout=seconds)
        if charging.done() or len(answer.encoded) > wire.MAX_PAYLOAD_BYTES:
            return await charging
        receipt = receipt_of(journal.store.settings, admission, answer)
        return Charge(admission.request.step_key, receipt, answer, unrecorded=entry_of(admission, receipt))


async def _is_awaited(client: Client) -> bool:
    """Whether this attempt or a later one, which would find its answer, can still deliver it."""
    info = activity.info()
    if info.is_local or not info.workflow_id:
        return not info.is_local
    run = client.get_workflow_handle(info.workflow_id, run_id=info.workflow_run_id)
    try:
        described = await to_the_end(run.describe(rpc_timeout=timedelta(seconds=2)))
    except RPCError:
        return True
    return any(each.activity_id == info.activity_id for each in described.raw_description.pending_activities)


async def caller_cancelled(client: Client) -> bool:
    """As opposed to a timeout or a worker's shutdown, after which the step is tried again or fails."""
    details, info = activity.cancellation_details(), activity.info()
    if details is None or details.cancel_requested or not details.not_found:
        return details is not None and details.cancel_requested
    # Temporal says "not found" of an attempt that timed out, and of one whose workflow has ended.
    scheduled, has_closed = None, False
    try:
        for event in await history.events(client):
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
