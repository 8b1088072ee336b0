"""Stands between the guard and every metered activity: what the activity answers is charged."""

import asyncio
import base64
import logging
import time
from contextlib import suppress
from datetime import timedelta
from typing import Any

from temporalio import activity, worker
from temporalio.client import Client
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError

from stepmeter.activities.context import WorkerContext, current_attempt
from stepmeter.core import wire
from stepmeter.core.background import to_the_end
from stepmeter.core.errors import ProviderError, StepmeterError
from stepmeter.core.wire import Outcome
from stepmeter.ledger import alerts, journal, tracing
from stepmeter.ledger.admission import Attempt

_logger = logging.getLogger(__name__)

_RPC_TIMEOUT = timedelta(seconds=5)
_MAX_TRIES = 1000
_LONGEST_PAUSE_SECONDS = 10


class TrackInterceptor(worker.ActivityInboundInterceptor):
    def __init__(self, next: worker.ActivityInboundInterceptor, context: WorkerContext) -> None:
        super().__init__(next)
        self._context = context

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        attempt = current_attempt.get()
        if attempt is None:
            return await super().execute_activity(input)
        labels = (attempt.call.provider, attempt.call.model, attempt.provider_type)
        started = time.perf_counter()
        try:
            with tracing.span(attempt) as span:
                answer = await super().execute_activity(input)
                tracing.answered(span, attempt, answer)
        except asyncio.CancelledError:
            self._context.metrics.call(*labels, "cancelled")
            if attempt.streamed_bytes and await to_the_end(_caller_cancelled(self._context.client)):
                await to_the_end(self._track(attempt, None, started))
            raise
        except Exception as error:
            self._context.metrics.call(*labels, error.kind if isinstance(error, ProviderError) else "error")
            raise
        self._context.metrics.call(*labels, "answered")
        if attempt.call.request is None:
            payload = activity.payload_converter().to_payloads([answer])[0]
            answer = {"payload": base64.b64encode(payload.SerializeToString()).decode()}
        return await to_the_end(self._track(attempt, answer, started))

    async def _track(self, attempt: Attempt, answer: dict[str, Any] | None, started: float) -> Outcome:
        context, answered = self._context, time.perf_counter()
        elapsed_ms = round(1000 * (answered - started))
        tracked = await journal.track(context.ledger, attempt, activity.info(), answer, elapsed_ms)
        context.metrics.track_latency.record(timedelta(seconds=time.perf_counter() - answered))
        outcome = tracked.outcome
        if tracked.is_new_charge:
            labels = (attempt.call.provider, attempt.call.model, attempt.provider_type)
            context.metrics.charge(*labels, attempt.measurement.usage, outcome["receipt"]["credits"])
        if tracked.has_alerts:
            # If this fails, the sweep sends them.
            context.ledger.background.start(alerts.dispatch(context.ledger, context.client))
        if "unrecorded" in outcome:
            attempt.holds = False  # The hold stands in for the charge until that is recorded.
            await self._record_apart(outcome["unrecorded"])
        return outcome

    async def _record_apart(self, entry: dict[str, Any]) -> None:
        """The step's workflow records it too, but may be terminated first or never get this result."""
        if not await self._hand_to_temporal(entry):
            _logger.warning("Temporal is away too, so this worker keeps step %s.", entry["step_key"])
            self._context.ledger.background.start(self._keep_trying(entry))

    async def _hand_to_temporal(self, entry: dict[str, Any]) -> bool:
        try:
            with suppress(WorkflowAlreadyStartedError):
                await self._context.client.start_workflow(
                    wire.RECORD,
                    wire.pack(entry),
                    id=f"stepmeter-record-{entry['step_key']}",
                    task_queue=self._context.ledger.settings.task_queue,
                    static_summary="Record usage once the database is back",
                    rpc_timeout=_RPC_TIMEOUT,
                )
        except RPCError:
            return False
        return True

    async def _keep_trying(self, entry: dict[str, Any]) -> None:
        """Until either server takes the entry."""
        for number in range(_MAX_TRIES):
            with suppress(StepmeterError):
                await journal.record(self._context.ledger, entry)
                return
            if await self._hand_to_temporal(entry):
                return
            await asyncio.sleep(min(number + 1, _LONGEST_PAUSE_SECONDS))
        _logger.error("Only its own workflow can still record step %s.", entry["step_key"])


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
