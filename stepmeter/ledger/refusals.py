"""The guard's refusals, in words."""

from typing import assert_never

from stepmeter.accounts.store import not_found
from stepmeter.core.errors import (
    ConfigurationError,
    CredentialError,
    InvalidRequest,
    QuotaExceeded,
    StepmeterError,
)
from stepmeter.core.text import quoted
from stepmeter.core.wire import Need, Payer
from stepmeter.db.decisions import Refused, Unserved
from stepmeter.ledger.step import Quote
from stepmeter.settings import Settings


def quota_exceeded(payer: Payer, need: Need, refused: Refused) -> QuotaExceeded:
    organization, amount = quoted(payer["organization_id"]), f"{refused.used:,} of {refused.limit:,} credits"
    match refused.budget:
        case "organization":
            message = f"Organization {organization} has used {amount}"
            remedy = "Upgrade the plan or add an API key."
        case "user":
            message = (
                f"User {quoted(payer['user_id'] or '')} of {organization} has used {amount} of their budget"
            )
            remedy = "Raise the user budget."
        case "workflow":
            message, remedy = f"This workflow has used {amount} of its budget", "Raise the workflow budget."
        case _:
            assert_never(refused.budget)
    if refused.held:
        message += f", calls in flight hold {refused.held:,}"
    if refused.needed > 1:
        message += f", and the step needs {refused.needed:,}"
    if refused.renews_at:
        when = "once the open invoice is paid" if refused.is_overdue else f"on {refused.renews_at:%Y-%m-%d}"
        message += f"; they renew {when}"
    facts = {
        "organization_id": payer["organization_id"],
        "budget": refused.budget,
        "used": refused.used,
        "limit": refused.limit,
        "renews_at": refused.renews_at and refused.renews_at.isoformat(),
        "step": need,
    }
    return QuotaExceeded(f"{message}. {remedy}", facts)


def unserved(settings: Settings, quote: Quote, decision: Unserved) -> StepmeterError:
    organization = quoted(quote.request.organization_id)
    match decision.cause:
        case "unknown_organization":
            return not_found(quote.request.organization_id)
        case "no_credential":
            return CredentialError(
                f"Organization {organization} prefers its own keys for {quoted(quote.provider)}, but has "
                f"none for {quoted(quote.model)}. Save one, or switch it to the platform's key."
            )
        case "not_on_platform":
            return _not_on_platform(settings, quote, organization)


def _not_on_platform(settings: Settings, quote: Quote, organization: str) -> StepmeterError:
    if not quote.provider:
        return InvalidRequest(
            f"The step names no model, and there is no default. Pass `model`, or set "
            f"default_models.{quote.model_type} in stepmeter.toml."
        )
    if not settings.is_on_platform(quote.provider, quote.model):
        return CredentialError(
            f"{quoted(quote.model_id)} is not allowed on the platform's key. Choose another model, or run it "
            f"on a key of {organization}'s own."
        )
    return ConfigurationError(
        f"The platform has no key for {quoted(quote.provider)}. Set "
        f"{settings.provider(quote.provider).api_key_env} on the workers, or run the step on a key of "
        f"{organization}'s own."
    )


def unreadable_key(quote: Quote) -> CredentialError:
    # Retryable: in the middle of a rotation, another worker has the key.
    return CredentialError(
        f"The key that {quoted(quote.request.organization_id)} saved for {quoted(quote.provider)} cannot be "
        "decrypted. Restore its encryption key to STEPMETER_ENCRYPTION_KEYS, or save the key again.",
        retryable=True,
    )


def given_up() -> StepmeterError:
    return StepmeterError("This attempt outlived its timeout, so it is not charged.", retryable=True)
