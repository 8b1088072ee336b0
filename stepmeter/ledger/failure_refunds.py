"""The sweep's part in `refund_on_failure`: it finds the listed runs that have failed, and refunds them."""

import json
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from sqlalchemy import RowMapping
from temporalio.api.enums.v1 import ContinueAsNewInitiator
from temporalio.api.history.v1 import HistoryEvent
from temporalio.client import Client, WorkflowExecutionStatus, WorkflowHistoryEventFilterType
from temporalio.service import RPCError, RPCStatusCode

from stepmeter.accounts.store import Store
from stepmeter.core.errors import DatabaseUnavailable
from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import label, quoted
from stepmeter.db import refundable_runs, refunds
from stepmeter.ledger.refunds import booked_charges, refund_charges

_MOST_DESCRIBED = 50
_MAX_PAGES = 1000
_REASON = "The workflow failed."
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


async def refund_failures(store: Store, client: Client) -> None:
    """Any number of workers may do this at once. Another namespace's runs are left to its own sweep."""
    after = 0
    stalled: set[str] = set()  # The payers whose refund timed out. Their other refunds would too.
    for _ in range(_MAX_PAGES):
        rows = await store.run(refundable_runs.page, label(client.namespace), after)
        unclear = await _unclear_among(store, client, rows) if len(rows) > _MOST_DESCRIBED else rows
        for payer, workflow_id in {(row["organization_id"], row["workflow_id"].decode()) for row in unclear}:
            if payer in stalled:
                continue
            with failing_alone(f"see whether the workflow {quoted(workflow_id)} is due a refund"):
                try:
                    await _follow_workflow(store, client, payer, workflow_id)
                except DatabaseUnavailable:
                    stalled.add(payer)
                    raise
        if len(rows) < refundable_runs.PAGE:
            return
        after = rows[-1]["id"]


async def _unclear_among(store: Store, client: Client, rows: Sequence[RowMapping]) -> list[RowMapping]:
    """Most runs are still running or have completed, and one query finds all of those."""
    states = await listed_states(client, {row["last_run_id"] for row in rows})
    await store.run(
        refundable_runs.forget, [row["id"] for row in rows if states.get(row["last_run_id"]) == "over"]
    )
    return [row for row in rows if row["last_run_id"] not in states]


async def _follow_workflow(store: Store, client: Client, payer: str, workflow_id: str) -> None:
    """Follows all of a workflow's listed runs first, because those that end as one are refunded as one."""
    endings = Endings(client, workflow_id)
    row_ids: dict[Ending, list[int]] = defaultdict(list)
    for row in await store.run(refundable_runs.of_workflow, payer, label(client.namespace), workflow_id):
        row_ids[await endings.of(row["last_run_id"])].append(row["id"])

    failed: dict[str, set[str]] = defaultdict(set)
    for ending, ids in row_ids.items():
        if ending.state == "over":
            await store.run(refundable_runs.forget, ids)
        elif len(ending.run_ids) > 1 or ending.was_cancel_requested:
            await store.run(refundable_runs.follow, ids, ending.run_ids[-1], ending.was_cancel_requested)
        if ending.state == "failed":
            failed[ending.run_ids[-1]].update(ending.run_ids)
    for run_ids in failed.values():
        await _settle(store, payer, workflow_id, run_ids)


async def _settle(store: Store, payer: str, workflow_id: str, run_ids: set[str]) -> None:
    """Refunds a failed run with the runs that led to it. After a crash, the next sweep refunds the rest."""
    # They are read again, because a step may have been refused just before the run closed.
    rows = await store.run(refundable_runs.ending_in, payer, workflow_id, run_ids)
    if not any(row["is_forfeited"] or row["is_settled"] for row in rows):
        choice = refunds.of_refundable_runs([row["run_id"] for row in rows])
        await refund_charges(
            store, payer, await booked_charges(store, payer, choice), _REASON, may_grant=False
        )
    await store.run(refundable_runs.settle, [row["id"] for row in rows])


async def listed_states(client: Client, run_ids: Collection[str]) -> dict[str, State]:
    """Those of many runs that are running or have completed, by Temporal's list. It lags by seconds."""
    ids = ",".join(map(json.dumps, run_ids))
    query = f'RunId IN ({ids}) AND (ExecutionStatus = "Running" OR ExecutionStatus = "Completed")'
    return {
        found.run_id: "open" if found.status == WorkflowExecutionStatus.RUNNING else "over"
        async for found in client.list_workflows(query, rpc_timeout=_RPC_TIMEOUT)
    }


class Endings:
    """Asks Temporal how a workflow's runs have ended, through retries, resets and continue-as-new.

    Each run is asked about once, so that all answers agree.
    """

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
