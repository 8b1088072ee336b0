"""Decides whether an attempt may call the provider, and on whose key."""

import base64
import json
import time
import uuid
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from stepmeter.accounts.credentials import open_key
from stepmeter.accounts.models import has_platform_key, is_allowed_on_platform
from stepmeter.accounts.store import not_found
from stepmeter.core.errors import (
    ConfigurationError,
    CredentialError,
    InvalidRequest,
    QuotaExceeded,
    StepmeterError,
)
from stepmeter.core.requests import CredentialSource, ProviderType
from stepmeter.core.text import quoted
from stepmeter.core.wire import Outcome, Step
from stepmeter.db import steps
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.quotes import Call, hold_for, on_model
from stepmeter.providers.target import Measurement

_MAX_ROUNDS = 5


@dataclass
class Attempt:
    """One try of a step. The guard fills in the key, and the call what it consumed."""

    step: Step = field(repr=False)
    step_key: str
    call: Call
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    ticket: dict[str, Any] = field(default_factory=dict)
    holds: bool = False
    credential: dict[str, Any] | None = field(default=None, repr=False)
    key: str | None = field(default=None, repr=False)
    measurement: Measurement = field(default_factory=Measurement)
    streamed_bytes: int = 0
    started: float = field(default_factory=time.monotonic)

    @property
    def organization_id(self) -> str:
        return self.step["payer"]["organization_id"]

    @property
    def provider_type(self) -> ProviderType:
        return "CUSTOM" if self.credential else "SYSTEM"

    @property
    def credential_source(self) -> CredentialSource:
        source: CredentialSource = self.credential["source"] if self.credential else "SYSTEM"
        return source


async def admit(ledger: Ledger, attempt: Attempt) -> Outcome | None:
    """Raises the refusal, returns the answer that the journal has kept, or readies `attempt` for its call.

    It takes one round trip, and another if the organization has a default model of its own.
    """
    wants_kept = True
    for _ in range(_MAX_ROUNDS):
        question = _question(ledger, attempt) | {"wants_kept": wants_kept, "attempt_id": attempt.id}
        decision = await steps.guard(ledger.database, question, ledger.rules)
        if decision["outcome"] == "other_model":
            attempt.call = on_model(ledger, attempt.call, decision["model"])
        elif decision["outcome"] == "kept":
            sealed = base64.b64decode(decision["answer"])
            if kept := open_outcome(ledger, sealed, attempt.organization_id, attempt.step_key):
                return kept
            # Its encryption key is gone. The provider is asked again, and the customer not charged again.
            wants_kept = False
        elif decision["outcome"] == "admitted":
            _ready(ledger, attempt, decision)
            return None
        else:
            raise _refusal(ledger, attempt, decision, question)
    raise StepmeterError("The organization's default model keeps changing.", retryable=True)


async def has_room(ledger: Ledger, step: Step, step_key: str, refusal: dict[str, Any]) -> bool:
    """Whether a refused step is worth trying again. It holds nothing."""
    question = {
        **_payer_facts(step, step_key),
        **refusal["step"],
        "wants_kept": False,
        "platform_serves": True,
    }
    decision = await steps.guard(ledger.database, question, ledger.rules)
    return bool(decision["outcome"] != "refused" or decision["budget"] == "workflow")


def open_outcome(ledger: Ledger, sealed: bytes, organization_id: str, step_key: str) -> Outcome | None:
    plain = ledger.keyring.open(sealed, "answer", organization_id, step_key)
    outcome: Outcome | None = None if plain is None else json.loads(plain)
    return outcome


def _payer_facts(step: Step, step_key: str) -> dict[str, Any]:
    payer = step["payer"]
    return {
        "step_key": step_key,
        "organization_id": payer["organization_id"],
        "user_id": payer["user_id"],
        "budgets": payer["budgets"],
        "root_scope": payer["root_scope"],
    }


def _question(ledger: Ledger, attempt: Attempt) -> dict[str, Any]:
    settings, call = ledger.settings, attempt.call
    is_own = call.request is None
    least = 1 if call.credits is None else call.credits
    return _payer_facts(attempt.step, attempt.step_key) | {
        "provider": call.provider,
        "model": call.model,
        "default_for": call.default_for,
        "platform_only": is_own or attempt.step["platform_key"],
        "platform_serves": is_own
        or (
            bool(call.provider)
            and has_platform_key(settings, call.provider)
            and is_allowed_on_platform(settings, call.provider, call.model)
        ),
        "least_credits": least,
        "hold_credits": hold_for(settings, call) if ledger.may_hold and call.provider else least,
    }


def _ready(ledger: Ledger, attempt: Attempt, decision: dict[str, Any]) -> None:
    attempt.ticket, attempt.holds = decision["ticket"], decision.get("holds", False)
    attempt.credential = decision.get("credential")
    provider = attempt.call.provider
    if attempt.credential is None:
        key = ledger.settings.secrets.platform_keys.get(provider)
        attempt.key = key.get_secret_value() if key else None
        return
    sealed = base64.b64decode(attempt.credential["sealed_key"])
    attempt.key = open_key(ledger.keyring, sealed, attempt.organization_id, provider)
    if attempt.key is None:
        # Retryable: in the middle of a rotation, another worker has the key.
        raise CredentialError(
            f"The key that {quoted(attempt.organization_id)} saved for {quoted(provider)} cannot be "
            "decrypted. Restore its encryption key to STEPMETER_ENCRYPTION_KEYS, or save the key again.",
            retryable=True,
        )


def _refusal(
    ledger: Ledger, attempt: Attempt, decision: dict[str, Any], question: dict[str, Any]
) -> StepmeterError:
    call, organization = attempt.call, quoted(attempt.organization_id)
    if decision["outcome"] == "refused":
        return _quota_exceeded(decision, question)
    if decision["outcome"] == "unknown_organization":
        return not_found(attempt.organization_id)
    if decision["outcome"] == "no_credential":
        return CredentialError(
            f"Organization {organization} prefers its own keys for {quoted(call.provider)}, but has none "
            f"for {quoted(call.model)}. Save one, or switch it to the platform's key."
        )
    if not call.provider:
        return InvalidRequest(
            f"The step names no model, and there is no default. Pass `model`, or set "
            f"default_models.{call.default_for} in stepmeter.toml."
        )
    if not is_allowed_on_platform(ledger.settings, call.provider, call.model):
        return CredentialError(
            f"{quoted(call.model_id)} is not allowed on the platform's key. Choose another model, or run it "
            f"on a key of {organization}'s own."
        )
    return ConfigurationError(
        f"The platform has no key for {quoted(call.provider)}. Set "
        f"{ledger.settings.provider(call.provider).api_key_env} on the workers, or run the step on a key of "
        f"{organization}'s own."
    )


def _quota_exceeded(decision: dict[str, Any], question: dict[str, Any]) -> QuotaExceeded:
    organization, budget = quoted(question["organization_id"]), decision["budget"]
    renews_at = decision["renews_at"] and datetime.fromisoformat(decision["renews_at"]).astimezone(UTC)
    amount = f"{decision['used']:,} of {decision['limit']:,} credits"
    message, remedy = {
        "organization": (
            f"Organization {organization} has used {amount}",
            "Upgrade the plan or add an API key.",
        ),
        "user": (
            f"User {quoted(question['user_id'] or '')} of {organization} has used {amount} of their budget",
            "Raise the user budget.",
        ),
        "workflow": (f"This workflow has used {amount} of its budget", "Raise the workflow budget."),
    }[budget]
    if decision["held"]:
        message += f", calls in flight hold {decision['held']:,}"
    if decision["needed"] > 1:
        message += f", and the step needs {decision['needed']:,}"
    if renews_at:
        when = "once the open invoice is paid" if decision["overdue"] else f"on {renews_at:%Y-%m-%d}"
        message += f"; they renew {when}"
    asked = ("provider", "model", "platform_only", "least_credits", "hold_credits")
    facts = {
        "organization_id": question["organization_id"],
        "budget": budget,
        "used": decision["used"],
        "limit": decision["limit"],
        "renews_at": renews_at and renews_at.isoformat(),
        "step": {name: question[name] for name in asked},
    }
    return QuotaExceeded(f"{message}. {remedy}", facts)
