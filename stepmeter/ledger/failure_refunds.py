"""The sweep's part in `refund_on_failure`: it finds the listed runs that have failed, and refunds them."""

from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import RowMapping
from temporalio.client import Client

from stepmeter.accounts.store import Store
from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import label, quoted
from stepmeter.db import refundable_runs, refunds
from stepmeter.ledger.refunds import booked_charges, refund_charges
from stepmeter.ledger.run_endings import Ending, Endings, listed_states

_MOST_DESCRIBED = 50
_MAX_PAGES = 1000
_REASON = "The workflow failed."


async def refund_failures(store: Store, client: Client) -> None:
    """Any number of workers may do this at once. Another namespace's runs are left to its own sweep."""
    after = 0
    for _ in range(_MAX_PAGES):
        rows = await store.run(refundable_runs.page, label(client.namespace), after)
        unclear = await _unclear_among(store, client, rows) if len(rows) > _MOST_DESCRIBED else rows
        for payer, workflow_id in {(row["organization_id"], row["workflow_id"].decode()) for row in unclear}:
            with failing_alone(f"see whether the workflow {quoted(workflow_id)} is due a refund"):
                await _follow_workflow(store, client, payer, workflow_id)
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
