"""`bill_to`, and how its payer travels with whatever is asked for inside it."""

import inspect
import json
from collections.abc import Mapping
from types import FrameType
from typing import NoReturn

from temporalio import workflow
from temporalio.api.common.v1 import Payload

from stepmeter.core import checks, wire
from stepmeter.core.checks import Id
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import digest, label
from stepmeter.core.wire import Payer, RunName
from stepmeter.workflows.blocks import Block, open_blocks, paying_block, variable
from stepmeter.workflows.covering import Covering
from stepmeter.workflows.versions import patched

_NOT_STARTED: RunName = {"namespace": "", "workflow_id_hex": "", "run_id": ""}
"""Stands for the workflow that a client is about to start."""

_NEW_SENDER = "stepmeter-sender"
"""A key in the metadata of a payer's header: see `Block.has_new_sender`."""


class bill_to(Covering):
    """Says who pays for the steps in the block, and for the work that it starts, signals or schedules.

    `budget` is the most credits that a workflow may spend, with its children and later runs. Inside another
    `bill_to` for the same organization, what is left out is taken from that one and its budget still holds.

    With `refund_on_failure`, the block's steps are refunded if their workflow fails, times out or is
    terminated, unless it ran out of credits or was asked to cancel.

    As a decorator, it covers each call of a function, and each resumption of a generator.
    """

    def __init__(
        self,
        organization_id: Id = "",
        *unnamed: NoReturn,
        user_id: Id | None = None,
        team: Id | None = None,
        source: str | None = None,
        source_id: Id | None = None,
        budget: int | None = None,
        refund_on_failure: bool = False,
        **unknown: NoReturn,
    ) -> None:
        if unnamed or unknown or inspect.isfunction(organization_id):
            raise InvalidRequest(
                "`bill_to` takes `organization_id`, then by name `user_id`, `team`, `source`, `source_id`, "
                f"`budget` and `refund_on_failure`{f', but no `{min(unknown)}`' if unknown else ''}."
            )
        self._arguments = (organization_id, user_id, source, source_id, budget, refund_on_failure, team)

    def _new_block(self, generator: FrameType | None = None) -> Block:
        return Block(payer_within(*self._arguments), maker=self, generator=generator)

    def __await__(self) -> NoReturn:
        raise InvalidRequest("`bill_to` is not awaited. Write `with bill_to(organization_id):`.")


def payer_within(
    organization_id: Id,
    user_id: Id | None,
    source: str | None,
    source_id: Id | None,
    budget: int | None,
    refund_on_failure: bool = False,
    team: Id | None = None,
) -> Payer:
    first_run = workflow.info().first_execution_run_id if workflow.in_workflow() else ""
    payer = checks.payer(organization_id, user_id, team, source, source_id)
    if workflow.in_workflow():
        payer["root_scope"], payer["root"] = first_run, root_run()
    if not isinstance(refund_on_failure, bool):
        raise InvalidRequest("`refund_on_failure` must be True or False.")
    if refund_on_failure:
        payer["refundable"] = _this_run() if workflow.in_workflow() else _NOT_STARTED
    if budget is not None:
        # Named by its arguments, so that the same block in a loop or a later run finds the same count.
        labels = (None if each is None else str(each) for each in (user_id, source, source_id))
        teams = [payer["team"]] if "team" in payer else []
        block = digest(checks.whole_number("budget", budget), *labels, *teams)[:12]
        payer["budgets"][f"{first_run}/{block}"] = budget
    return nested(payer)


def nested(inner: Payer) -> Payer:
    """Fills in what a payer leaves out from the payer around it."""
    outer = current_payer()
    if outer is None:
        return inner
    same = outer if outer["organization_id"] == inner["organization_id"] else inner
    payer: Payer = {
        "organization_id": inner["organization_id"],
        "user_id": inner["user_id"] or same["user_id"],
        "source": inner["source"] or same["source"],
        "source_id": inner["source_id"] or same["source_id"],
        "budgets": same["budgets"] | inner["budgets"],
        "root_scope": outer["root_scope"] or inner["root_scope"],
    }
    if team := inner.get("team") or same.get("team"):
        payer["team"] = team
    if root := inner.get("root") or outer.get("root"):
        payer["root"] = root
    if refundable := same.get("refundable") or inner.get("refundable"):
        payer["refundable"] = refundable
    return payer


def current_payer() -> Payer | None:
    block = paying_block()
    return block.payer if block else _starters_payer()


def own_payer() -> Payer | None:
    """The run's payer here, whoever has sent the signal or update that is being handled."""
    own = [block.payer for block in open_blocks() if block.payer and not block.is_lent]
    return own[-1] if own else _starters_payer()


def _starters_payer() -> Payer | None:
    """The payer that the run began with. It is no block, as `__init__` runs before any interceptor."""
    return payer_in(workflow.info().headers) if workflow.in_workflow() else None


def direct_payer() -> Payer | None:
    """The payer of a call made outside any workflow. Its budgets last as long as the outermost block."""
    block = None if workflow.in_workflow() else paying_block()
    return _scoped(block.payer, block.name) if block and block.payer else None


def required_payer() -> Payer:
    payer = current_payer()
    leaked = [] if payer else [block.payer for block in variable().get() if block.payer]
    if leaked and not patched("generator"):
        return leaked[-1]  # Earlier releases let a generator's payer cover its consumer's steps.
    # The first release saw no lent payer, and its refusal may be in this run's history.
    if payer is None or not (own_payer() or patched("lent-payer") or has_new_sender()):
        raise InvalidRequest(
            "Nobody pays for this step. Put `with bill_to(organization_id):` in the workflow method or "
            "handler that makes it, or around `start_workflow` on a client that has the plugin."
        )
    return payer


def with_payer(headers: Mapping[str, Payload], payer: Payer | None = None) -> Mapping[str, Payload]:
    if (payer := payer or current_payer()) is None:
        return headers
    header = wire.payload(payer)
    header.metadata[_NEW_SENDER] = b"new"
    return {**headers, wire.PAYER_HEADER: header}


def borrow_payer(headers: Mapping[str, Payload]) -> None:
    """Has the sender of a signal or update pay for the rest of its handler."""
    if sender := payer_in(headers):
        is_new = _NEW_SENDER in headers[wire.PAYER_HEADER].metadata
        Block(nested(sender), is_lent=True, has_new_sender=is_new).__enter__()


def has_new_sender() -> bool:
    return any(block.has_new_sender for block in open_blocks())


def with_payer_as_text(headers: Mapping[str, str] | None) -> Mapping[str, str]:
    """The same for Nexus, whose headers are text."""
    payer = current_payer()
    return {**(headers or {}), **({wire.PAYER_HEADER: json.dumps(payer)} if payer else {})}


def payer_in(headers: Mapping[str, Payload]) -> Payer | None:
    """The payer that a run, signal or update came with."""
    header = headers.get(wire.PAYER_HEADER)
    return None if header is None else adopted(json.loads(header.data))


def adopted(payer: Payer) -> Payer:
    """Ties a client's payer to this workflow, which had no run id when the payer was made."""
    first_run = workflow.info().first_execution_run_id
    tied: Payer = {**_scoped(payer, first_run), "root_scope": payer["root_scope"] or first_run}
    # An `invoke` from an activity is no child, but it is a step of that activity's workflow.
    if not (workflow.info().workflow_type == wire.INVOKE and payer.get("root")):
        tied["root"] = root_run()
    # Each run of a workflow names itself, since each run of a cron schedule is refunded on its own.
    refundable = payer.get("refundable")
    if refundable and refundable["workflow_id_hex"] in ("", _this_run()["workflow_id_hex"]):
        tied["refundable"] = _this_run()
    return tied


def _this_run() -> RunName:
    return _run_name(workflow.info())


def root_run() -> RunName:
    return _run_name(workflow.info().root or workflow.info())


def _run_name(run: workflow.Info | workflow.RootInfo) -> RunName:
    namespace = label(workflow.info().namespace)
    return {"namespace": namespace, "workflow_id_hex": run.workflow_id.encode().hex(), "run_id": run.run_id}


def _scoped(payer: Payer, name: str) -> Payer:
    budgets = payer["budgets"].items()
    return {**payer, "budgets": {name + key if key.startswith("/") else key: n for key, n in budgets}}
