"""What would let a refused step through. A remedy is named only if it exists for this customer."""

import math
from collections.abc import Callable, Iterator

from stepmeter.core.checks import UNLIMITED
from stepmeter.core.model_names import matches
from stepmeter.core.wire import Need
from stepmeter.db.decisions import Refused
from stepmeter.settings import Settings
from stepmeter.settings.billing import Plan


def remedy(settings: Settings, need: Need, refused: Refused) -> str:
    """One sentence, such as "Upgrade the plan or add an API key."."""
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
