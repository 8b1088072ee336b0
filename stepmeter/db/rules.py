"""The settings as the routines see them."""

import json
from typing import Any

from stepmeter.settings import Settings
from stepmeter.settings.billing import Plan
from stepmeter.settings.enforcement import enforcement_of
from stepmeter.settings.plan_rules import CALENDAR_WINDOWS, Cap


def rules(settings: Settings) -> str:
    """The settings that the routines need, as the JSON they take."""
    plans = {
        name: plan.model_dump(
            include={"credits", "user_budget", "workflow_budget", "per_seat"}, exclude_none=True
        )
        | (
            {"overage": plan.overage.model_dump(mode="json")}
            if plan.overage and not settings.self_hosted
            else {}
        )
        | _own_enforcement(settings, plan)
        | ({} if settings.self_hosted else _plan_rules(plan) | _limits(settings, plan))
        for name, plan in settings.plans.items()
    }
    return json.dumps(
        {
            "plans": plans,
            "enforcement": enforcement_of(settings, None),
            "tracking": settings.tracking,
            "self_hosted": settings.self_hosted,
            "create_organizations": settings.create_organizations,
            "hold_seconds": settings.hold_seconds,
            "thresholds": sorted(set(settings.alerts.thresholds)) if settings.alerts.enabled else [],
        }
    )


def rules_in_outage(settings: Settings) -> dict[str, Any]:
    """The part of the rules that a call carries if it is recorded late, since they may change meanwhile."""
    plans = settings.plans.items()
    return {
        "plans": {name: _own_enforcement(settings, plan) for name, plan in plans if plan.enforcement},
        "enforcement": enforcement_of(settings, None),
        "create_organizations": settings.create_organizations,
    }


def _own_enforcement(settings: Settings, plan: Plan) -> dict[str, str]:
    """An observed plan always says so, for the routines that are given only the plan's rules."""
    enforcement = enforcement_of(settings, plan)
    return {"enforcement": enforcement} if plan.enforcement or enforcement == "observe" else {}


def _plan_rules(plan: Plan) -> dict[str, Any]:
    """A rule that is not set has no key, so a routine can skip it with one look."""
    written = plan.model_dump(include={"rollover"}, exclude_none=True)
    if plan.refills:
        # The order of spending: the shortest first, and of those, the ones that pay only for some models.
        in_order = sorted(
            plan.refills, key=lambda each: (CALENDAR_WINDOWS.index(each.every), not each.models, each.name)
        )
        written["refills"] = [each.model_dump(exclude_none=True) | {"name": each.name} for each in in_order]
    return written


def _limits(settings: Settings, plan: Plan) -> dict[str, Any]:
    """Without tracking, nothing would count a charge or free a place, so a plan then has none of these."""
    if not settings.tracking:
        return {}
    is_enforced = enforcement_of(settings, plan) != "off"
    limits = {
        "allowed_models": plan.allowed_models,
        "caps": [_cap(settings, cap, is_enforced) for cap in plan.caps or ()],
        "concurrent_calls": is_enforced and plan.concurrent_calls,
        "locks": is_enforced and plan.counts_calls,
        "takes_turns": is_enforced and plan.takes_turns,
    }
    return {key: value for key, value in limits.items() if value}


def _cap(settings: Settings, cap: Cap, is_enforced: bool) -> dict[str, Any]:
    is_watched = settings.alerts.enabled and settings.alerts.caps
    written = cap.model_dump() | {
        "name": cap.name,
        "seconds": cap.seconds,
        "takes_turns": cap.takes_turns and is_enforced,
        "alerts": is_watched and cap.each == "organization" and not cap.is_short,
    }
    return {key: value for key, value in written.items() if value}
