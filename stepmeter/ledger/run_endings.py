"""Asks Temporal how a run has ended, following it through retries, resets and continue-as-new."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from temporalio.api.enums.v1 import ContinueAsNewInitiator
from temporalio.api.history.v1 import HistoryEvent
from temporalio.client import Client, WorkflowExecutionStatus, WorkflowHistoryEventFilterType
from temporalio.service import RPCError, RPCStatusCode

_RPC_TIMEOUT = timedelta(seconds=10)
_FAILURES = (
    WorkflowExecutionStatus.FAILED,
    WorkflowExecutionStatus.TIMED_OUT,
    WorkflowExecutionStatus.TERMINATED,
)

State = Literal["open", "failed", "over"]
"""A run is "over" if it completed or was cancelled, or if Temporal has forgotten it."""


@dataclass(frozen=True)
class Ending:
    state: State
    run_ids: tuple[str, ...]
    """The run that was asked about, and then its successors. The state is that of the last."""
    was_cancel_requested: bool


async def listed_states(client: Client, run_ids: Collection[str]) -> dict[str, State]:
    """Those of many runs that are running or have completed, by Temporal's list. It lags by seconds."""
    ids = ",".join(map(json.dumps, run_ids))
    query = f'RunId IN ({ids}) AND (ExecutionStatus = "Running" OR ExecutionStatus = "Completed")'
    return {
        found.run_id: "open" if found.status == WorkflowExecutionStatus.RUNNING else "over"
        async for found in client.list_workflows(query, rpc_timeout=_RPC_TIMEOUT)
    }


class Endings:
    """The endings of one workflow's runs. Each run is asked about once, so that all answers agree."""

    def __init__(self, client: Client, workflow_id: str) -> None:
        self._client, self._workflow_id = client, workflow_id
        self._known: dict[str, tuple[State, bool, str | None]] = {}

    async def of(self, run_id: str) -> Ending:
        run_ids, was_cancel_requested = [run_id], False
        while True:
            if run_id not in self._known:
                self._known[run_id] = await self._look_at(run_id)
            state, cancel_requested, successor = self._known[run_id]
            was_cancel_requested |= cancel_requested
            if successor is None:
                return Ending(state, tuple(run_ids), was_cancel_requested)
            run_ids.append(run_id := successor)

    async def _look_at(self, run_id: str) -> tuple[State, bool, str | None]:
        """A run's own state, whether its cancellation was requested, and its successor."""
        try:
            handle = self._client.get_workflow_handle(self._workflow_id, run_id=run_id)
            description = await handle.describe(rpc_timeout=_RPC_TIMEOUT)
            status, details = description.status, description.raw_description.workflow_extended_info
            if status == WorkflowExecutionStatus.RUNNING:
                return "open", details.cancel_requested, None
            if status not in (*_FAILURES, WorkflowExecutionStatus.CONTINUED_AS_NEW):
                return "over", details.cancel_requested, None
            return "failed", details.cancel_requested, details.reset_run_id or await self._successor(run_id)
        except RPCError as error:
            if error.status in (RPCStatusCode.NOT_FOUND, RPCStatusCode.INVALID_ARGUMENT):
                return "over", False, None
            raise

    async def _successor(self, run_id: str) -> str | None:
        """The run that carries on a closed one's work. The next run of a cron schedule does its own."""
        closing = await self._first_event(run_id, WorkflowHistoryEventFilterType.CLOSE_EVENT)
        attributes = getattr(closing, closing.WhichOneof("attributes") or "")
        successor: str = getattr(attributes, "new_execution_run_id", "")
        if not successor:
            return None
        start = await self._first_event(successor, WorkflowHistoryEventFilterType.ALL_EVENT)
        initiator = start.workflow_execution_started_event_attributes.initiator
        return (
            None if initiator == ContinueAsNewInitiator.CONTINUE_AS_NEW_INITIATOR_CRON_SCHEDULE else successor
        )

    async def _first_event(self, run_id: str, kind: WorkflowHistoryEventFilterType) -> HistoryEvent:
        handle = self._client.get_workflow_handle(self._workflow_id, run_id=run_id)
        return await anext(
            handle.fetch_history_events(page_size=1, event_filter_type=kind, rpc_timeout=_RPC_TIMEOUT)
        )
