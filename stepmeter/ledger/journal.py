"""Charges an answered step, and keeps its answer for a retry to find."""

import base64
import logging
from dataclasses import dataclass
from typing import Any

from temporalio.activity import Info

from stepmeter.core import wire
from stepmeter.core.errors import StepmeterError
from stepmeter.core.text import label
from stepmeter.core.wire import Outcome
from stepmeter.db import steps
from stepmeter.ledger.admission import Attempt, open_outcome
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.quotes import cost_of, credits_of, credits_of_unfinished

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tracked:
    outcome: Outcome
    is_new_charge: bool = False
    has_alerts: bool = False


async def track(
    ledger: Ledger, attempt: Attempt, info: Info, answer: dict[str, Any] | None, response_time_ms: int
) -> Tracked:
    """Never fails for the database's sake, which would pay the provider again: see `Outcome.unrecorded`."""
    receipt = _receipt(ledger, attempt, response_time_ms, is_whole=answer is not None)
    outcome: Outcome = {"receipt": receipt, "step_key": attempt.step_key, "tracked": ledger.settings.tracking}
    sealed = None
    if answer is not None:
        outcome["answer"] = answer
    if not ledger.settings.tracking:
        return Tracked(outcome)
    if answer is not None:
        plain = wire.dumps(outcome).encode()
        sealed = ledger.keyring.seal(plain, "answer", attempt.organization_id, attempt.step_key)
    entry = _entry(attempt, info, receipt)
    try:
        result = await steps.track(ledger.database, entry, sealed, ledger.rules)
    except Exception as error:
        reason = error.message if isinstance(error, StepmeterError) else type(error).__name__
        _logger.warning("Step %s was answered and will be recorded later: %s", attempt.step_key, reason)
        return Tracked({**outcome, "unrecorded": entry})
    if result["outcome"] == "charged":
        return Tracked(outcome, is_new_charge=True, has_alerts=result.get("alerted", False))
    if result.get("answer"):
        # An earlier attempt got there first. Its answer is the one that was charged.
        first = base64.b64decode(result["answer"])
        outcome = open_outcome(ledger, first, attempt.organization_id, attempt.step_key) or outcome
    outcome["receipt"]["credits"] = result.get("credits", 0)
    return Tracked(outcome)


async def record(ledger: Ledger, entry: dict[str, Any]) -> dict[str, Any]:
    """Writes an entry that `track` could not."""
    return await steps.track(ledger.database, entry, None, ledger.rules)


async def answer_part(ledger: Ledger, organization_id: str, step_key: str, number: int) -> str:
    sealed = await steps.kept_answer(ledger.database, step_key)
    outcome = open_outcome(ledger, sealed, organization_id, step_key) if sealed else None
    if outcome is None:
        raise StepmeterError("The step's answer was too long for one payload, and is no longer kept.")
    return wire.part(wire.dumps(outcome["answer"]), number)


def _receipt(ledger: Ledger, attempt: Attempt, response_time_ms: int, *, is_whole: bool) -> dict[str, Any]:
    call = attempt.call
    cost = cost_of(ledger.settings, call, attempt.measurement)
    if attempt.provider_type == "CUSTOM" or not ledger.settings.tracking:
        credits = 0
    elif is_whole:
        credits = credits_of(ledger.settings, call, cost)
    else:
        credits = credits_of_unfinished(ledger.settings, call, attempt.streamed_bytes)
    return {
        "organization_id": attempt.organization_id,
        "provider": call.provider,
        "model": call.model,
        "model_type": call.model_type,
        "provider_type": attempt.provider_type,
        "credential_source": attempt.credential_source,
        "usage": vars(attempt.measurement.usage),
        "credits": credits,
        "cost_usd": None if cost is None else format(cost, "f"),
        "response_time_ms": response_time_ms,
        "summary": attempt.step.get("summary"),
    }


def _entry(attempt: Attempt, info: Info, receipt: dict[str, Any]) -> dict[str, Any]:
    payer = attempt.step["payer"]
    workflow_type = None if info.workflow_type == wire.INVOKE else label(info.workflow_type or "")
    return {name: value for name, value in receipt.items() if name != "summary"} | {
        "step_key": attempt.step_key,
        "user_id": payer["user_id"],
        "source": payer["source"] or "workflow",
        "source_id": payer["source_id"] or workflow_type,
        "namespace": label(info.namespace),
        "workflow_id_hex": (info.workflow_id or "").encode().hex(),
        "run_id": info.workflow_run_id,
        "is_local": info.is_local,
        "ticket": attempt.ticket,
    }
