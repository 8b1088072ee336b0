"""`bill_to`, and how a payer travels from client to workflow to child."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from temporalio import workflow
from temporalio.api.common.v1 import Payload

from stepmeter.core import checks, wire
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import digest
from stepmeter.core.wire import Payer

# Two variables, so that a worker started inside `bill_to` cannot lend its payer to the workflows it runs.
_on_client: ContextVar[Payer | None] = ContextVar("stepmeter_client_payer", default=None)
_in_workflow: ContextVar[Payer | None] = ContextVar("stepmeter_workflow_payer", default=None)


@contextmanager
def bill_to(
    organization_id: str,
    *,
    user_id: str | None = None,
    source: str | None = None,
    source_id: str | None = None,
    budget: int | None = None,
) -> Iterator[None]:
    """Says who pays for the steps, child workflows and continue-as-new in the block.

    Around `start_workflow` on a client with the plugin, it says who pays for that workflow. `budget` is the
    most credits that the workflow may spend, with its children and later runs. Inside another `bill_to` for
    the same organization, what is left out is taken from that one and its budget still holds.
    """
    variable = _in_workflow if workflow.in_workflow() else _on_client
    token = variable.set(payer_within(organization_id, user_id, source, source_id, budget))
    try:
        yield
    finally:
        # The garbage collector can close an abandoned block in the middle of someone else's.
        with suppress(ValueError):
            variable.reset(token)


def payer_within(
    organization_id: str, user_id: str | None, source: str | None, source_id: str | None, budget: int | None
) -> Payer:
    outer = current_payer()
    same = outer if outer and outer["organization_id"] == organization_id else None
    first_run = workflow.info().first_execution_run_id if workflow.in_workflow() else ""
    payer: Payer = {
        "organization_id": checks.organization_id(organization_id),
        "user_id": checks.optional_label("user_id", user_id) or (same["user_id"] if same else None),
        "source": checks.optional_label("source", source) or (same["source"] if same else None),
        "source_id": checks.optional_label("source_id", source_id) or (same["source_id"] if same else None),
        "budgets": dict(same["budgets"]) if same else {},
        "root_scope": (outer["root_scope"] if outer else None) or first_run or None,
    }
    if budget is not None:
        # Named by its arguments, so that the same block in a loop or a later run finds the same count.
        block = digest(checks.whole_number("budget", budget), user_id, source, source_id)[:12]
        payer["budgets"][f"{first_run}/{block}"] = budget
    return payer


def current_payer() -> Payer | None:
    return (_in_workflow if workflow.in_workflow() else _on_client).get()


def required_payer() -> Payer:
    payer = current_payer()
    if payer is None:
        raise InvalidRequest(
            "Nobody pays for this step. Put `with bill_to(organization_id):` in the workflow method or "
            "handler that makes it, or around `start_workflow` on a client that has the plugin."
        )
    return payer


def with_payer(headers: Mapping[str, Payload]) -> Mapping[str, Payload]:
    payer = current_payer()
    return headers if payer is None else {**headers, wire.PAYER_HEADER: wire.payload(payer)}


def inherited_payer() -> Payer | None:
    """The payer that this run was started with."""
    header = workflow.info().headers.get(wire.PAYER_HEADER)
    return None if header is None else adopted(json.loads(header.data))


def adopted(payer: Payer) -> Payer:
    """Ties a client's payer to this workflow, which had no run id when the payer was made."""
    first_run = workflow.info().first_execution_run_id
    budgets = {
        first_run + scope if scope.startswith("/") else scope: credits
        for scope, credits in payer["budgets"].items()
    }
    return {**payer, "budgets": budgets, "root_scope": payer["root_scope"] or first_run}


def assume(payer: Payer | None) -> None:
    """Sets the payer for the rest of the workflow's current task."""
    _in_workflow.set(payer)
