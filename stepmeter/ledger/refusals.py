"""The guard's refusals in words, with what would let a refused step through."""

import math
from collections.abc import Callable, Iterator
from typing import assert_never

from stepmeter.accounts.store import not_found
from stepmeter.core.checks import UNLIMITED
from stepmeter.core.errors import (
    ConfigurationError,
    CredentialError,
    InvalidRequest,
    QuotaExceeded,
    StepmeterError,
)
from stepmeter.core.model_names import matches
from stepmeter.core.money import CreditFormat
from stepmeter.core.text import count, quoted, shorten
from stepmeter.core.wire import Need, Payer
from stepmeter.db.decisions import Refused, Unserved
from stepmeter.ledger.step import Quote
from stepmeter.settings import Settings
from stepmeter.settings.billing import Plan
from stepmeter.settings.plan_rules import Cap

_ONCE_PAID = "once the open invoice is paid"


def quota_exceeded(
    settings: Settings, payer: Payer, need: Need, refused: Refused, attempt: int = 1
) -> QuotaExceeded:
    facts = {
        "organization_id": payer["organization_id"],
        "budget": refused.budget,
        "used": refused.used,
        "limit": refused.limit,
        "renews_at": refused.renews_at and refused.renews_at.isoformat(),
        "step": need,
    }
    if refused.waits_its_turn:
        facts |= {"waits_its_turn": True, "attempt": attempt}
    message = _limit_met(settings, payer, need, refused)
    return QuotaExceeded(f"{message}. {remedy(settings, need, refused)}", facts)


def means_waiting(refusal: QuotaExceeded) -> bool:
    return "waits_its_turn" in refusal.details[0]


def not_waited_out(refusal: QuotaExceeded, *, retryable: bool) -> QuotaExceeded:
    """The refusal of a call that could not wait its turn, or not for long enough."""
    facts = {
        key: fact for key, fact in refusal.details[0].items() if key not in ("waits_its_turn", "attempt")
    }
    return QuotaExceeded(refusal.message, facts, retryable=retryable)


def _limit_met(settings: Settings, payer: Payer, need: Need, refused: Refused) -> str:
    shown, plan = settings.credit_format, settings.plans.get(refused.plan)
    organization, amount = quoted(payer["organization_id"]), shown.part_of(refused.used, refused.limit)
    user, model = (
        f"User {quoted(payer['user_id'] or '')} of {organization}",
        f"{need['provider']}:{need['model']}",
    )
    renew = "they renew"
    match refused.budget:
        case "organization" if plan and (plan.refills or plan.rollover):
            # Its limit is only one of its sources, so that figure would mislead.
            message, renew = (
                f"Organization {organization} has too few credits left for {quoted(model)}",
                "more come",
            )
        case "organization":
            message = f"Organization {organization} has used {amount}"
        case "user":
            message = f"{user} has used {amount} of their budget"
        case "team":
            message = (
                f"Team {quoted(payer.get('team', ''))} of {organization} has used {amount} of its budget"
            )
        case "workflow":
            message = f"This workflow has used {amount} of its budget"
        case "plan":
            return f"The plan {quoted(refused.plan)} of {organization} does not include {quoted(model)}"
        case "cap":
            for cap in (plan and plan.caps) or ():
                if cap.name == refused.cap:
                    return _cap_met(
                        user if cap.each == "user" else f"Organization {organization}", cap, refused, shown
                    )
            return f"Organization {organization} is at its limit of {count(refused.limit, 'concurrent call')}"
        case _:
            assert_never(refused.budget)
    if refused.budget == "organization" and refused.overage_limit:
        used, limit = shown.figure(refused.overage or 0), shown.figure(refused.overage_limit)
        message += f" and has spent {used} of its overage limit of {limit}"
    message += _shortfall(refused, shown)
    if refused.renews_at is None:
        return message
    if (
        refused.budget == "organization"
        and refused.plan_ends_at
        and refused.plan_ends_at <= refused.renews_at
    ):
        return f"{message}; its plan ends on {refused.plan_ends_at:%Y-%m-%d}"
    return f"{message}; {renew} {_ONCE_PAID if refused.is_overdue else f'on {refused.renews_at:%Y-%m-%d}'}"


def _cap_met(who: str, cap: Cap, refused: Refused, shown: CreditFormat) -> str:
    if cap.unit == "credits":
        used, limit, rest = shown.figure(refused.used), shown.amount(cap.limit), _shortfall(refused, shown)
    else:
        used, limit = f"{refused.used:,}", count(cap.limit, "call")
        rest = ", and the rest is kept for calls that have waited" if refused.held else ""
    models = f" on {shorten(', '.join(cap.models), 200)}" if cap.models else ""
    message = f"{who} has used {used} of a cap of {limit} per {cap.per}{models}{rest}"
    if refused.renews_at is None:
        return message
    when = _ONCE_PAID if refused.is_overdue else f"at {refused.renews_at:%Y-%m-%d %H:%M:%S} UTC"
    return f"{message}; it has room again {when}"


def _shortfall(refused: Refused, shown: CreditFormat) -> str:
    held = f", calls in flight hold {shown.figure(refused.held)}" if refused.held else ""
    return held + (f", and the step needs {shown.figure(refused.needed)}" if refused.needed > 1 else "")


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


def remedy(settings: Settings, need: Need, refused: Refused) -> str:
    """One sentence, such as "Upgrade the plan." A remedy is named only if it exists for this customer."""
    if refused.budget in ("user", "team", "workflow"):
        return f"Raise the {refused.budget} budget."
    ways = list(_for_credits(settings, refused) if refused.budget == "organization" else ())
    if _has_better_plan(settings, refused, _lifts(settings, need, refused)):
        ways.append("upgrade the plan")
    if not need["platform_only"]:
        ways.append("add an API key")
    if refused.budget == "plan":
        ways.insert(0, "choose another model")
    *first, last = ways or [_last_resort(refused)]
    sentence = f"{', '.join(first)} or {last}" if first else last
    return f"{sentence[0].upper()}{sentence[1:]}."


def _for_credits(settings: Settings, refused: Refused) -> Iterator[str]:
    plan = settings.plans.get(refused.plan)
    if plan and plan.overage:
        if refused.owes_overage:
            yield "pay the overage invoice"
        elif refused.overage_limit is not None and refused.overage_limit < plan.overage.limit:
            yield "raise the overage limit" if refused.overage_limit else "turn on overage"
    if settings.packs:
        yield "buy credits"
    if plan and plan.per_seat and refused.seats:
        yield "add seats"


def _lifts(settings: Settings, need: Need, refused: Refused) -> Callable[[Plan], bool]:
    """The test of whether a plan would have more room for the step."""
    if refused.budget == "organization":
        return lambda plan: _credits(plan, refused) > refused.limit
    if refused.budget == "plan":
        return lambda plan: matches(plan.allowed_models, f"{need['provider']}:{need['model']}")
    if refused.cap is None:
        return lambda plan: (plan.concurrent_calls or math.inf) > refused.limit
    return lambda plan: all(cap.limit > refused.limit for cap in plan.caps or () if cap.name == refused.cap)


def _has_better_plan(settings: Settings, refused: Refused, lifts: Callable[[Plan], bool]) -> bool:
    """Where some plans are sold through Stripe, the others are not on offer. A smaller plan is no upgrade."""
    paid = [plan for name, plan in settings.plans.items() if name not in ("free", "trial", refused.plan)]
    offered = [plan for plan in paid if plan.stripe_prices]
    if not any(plan.stripe_prices for plan in settings.plans.values()):
        offered = paid
    present = settings.plans.get(refused.plan)
    least = _credits(present, refused) if present and refused.plan not in ("free", "trial") else 0
    return any(lifts(plan) and _credits(plan, refused) >= least for plan in offered)


def _credits(plan: Plan, refused: Refused) -> float:
    if plan.credits == UNLIMITED:
        return math.inf
    return plan.credits * ((refused.seats or 1) if plan.per_seat else 1)


def _last_resort(refused: Refused) -> str:
    if refused.budget == "organization":
        return "ask for extra credits"
    if refused.needed > refused.limit:
        return "make a cheaper call"
    return "try again later" if refused.renews_at or refused.cap is None else "ask for a higher cap"
