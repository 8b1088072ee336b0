"""Refunds: gives back what a workflow, or a charge outside workflows, has cost."""

from collections.abc import Sequence
from dataclasses import astuple

from stepmeter.accounts.store import Store
from stepmeter.client.one_off import invoke_workflow_id
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted, well_formed
from stepmeter.db import refunds, steps
from stepmeter.db.refunds import Choice
from stepmeter.records import Refund

_USE_A_GRANT = "cannot be refunded. Give credits with `grant` instead."


class Refunds:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def refund(
        self,
        organization_id: checks.Id,
        *,
        workflow_id: str | None = None,
        run_id: str | None = None,
        idempotency_key: checks.Id | None = None,
        reason: str | None = None,
    ) -> Refund:
        """Gives back all that a workflow has been charged so far, with its children if it is the outermost.

        `run_id` narrows it to one run. `idempotency_key` names a charge made outside workflows instead.
        A repeat covers only what is new, so it is safe to call again after an error.
        """
        id = checks.organization_id(organization_id)
        choice, what = self._choose(id, workflow_id, run_id, idempotency_key)
        charges = await booked_charges(self._store, id, choice)
        if charges:
            why = checks.reason(reason)
            return await refund_charges(self._store, id, charges, why, may_grant=True)

        async with self._store.organization(id) as (connection, _):
            if workflow_id and await refunds.ran_before_the_books(connection, id, workflow_id, run_id):
                raise InvalidRequest(f"The {what} is from before the books were kept, so it {_USE_A_GRANT}")
            if workflow_id and await refunds.was_charged_elsewhere(connection, id, choice):
                raise InvalidRequest(f"The {what} was charged to another organization, not to {quoted(id)}.")
        raise InvalidRequest(
            f"The books of {quoted(id)} have no {what}. Check the id. What was charged before the books "
            f"were kept {_USE_A_GRANT}"
        )

    def _choose(
        self, organization_id: str, workflow_id: str | None, run_id: str | None, key: checks.Id | None
    ) -> tuple[Choice, str]:
        """The steps that the caller means, and how to name them in an error."""
        if (workflow_id is None) == (key is None) or (run_id is not None and workflow_id is None):
            raise InvalidRequest(
                "Give either a `workflow_id`, with or without a `run_id`, or an `idempotency_key`."
            )
        if workflow_id is None:
            stored = checks.optional_id("idempotency_key", key)
            if stored is None:
                raise InvalidRequest("`idempotency_key` is empty.")
            invoked = invoke_workflow_id(self._store.settings.task_queue, organization_id, stored)
            return refunds.of_key(stored, invoked), f"charge with the idempotency key {quoted(stored)}"
        if not (isinstance(workflow_id, str) and workflow_id and well_formed(workflow_id) == workflow_id):
            raise InvalidRequest("`workflow_id` must be a workflow's id, as a string.")
        what = f"workflow {quoted(workflow_id)}"
        if run_id is not None:
            what = f"run {quoted(checks.identifier('`run_id`', run_id))} of the {what}"
        return refunds.of_workflow(workflow_id, run_id), what


async def booked_charges(store: Store, organization_id: str, choice: Choice) -> Sequence[int]:
    """The chosen charges' entries. Pending steps have none, so they are committed first."""
    for run_id in await store.run(refunds.pending_runs, organization_id, choice):
        await steps.commit_run(store.database, run_id, "none")
    return await store.run(refunds.charges, organization_id, choice)


async def refund_charges(
    store: Store, organization_id: str, charges: Sequence[int], reason: str | None, *, may_grant: bool
) -> Refund:
    """Without `may_grant`, what an expired source paid stays charged."""
    slices = [Refund(0, 0, 0, 0)]
    for start in range(0, len(charges), refunds.SLICE):
        async with store.organization(organization_id, lock=True) as (connection, _):
            some = charges[start : start + refunds.SLICE]
            slices.append(
                await refunds.refund(
                    connection, organization_id, some, reason, store.rules, may_grant=may_grant
                )
            )
    return Refund(*map(sum, zip(*map(astuple, slices), strict=True)))
