"""The settings as the routines see them."""

import json

from stepmeter.settings import Settings


def rules(settings: Settings) -> str:
    """The settings that the routines need, as the JSON they take."""

    def enforcement(of_plan: str | None) -> str:
        if settings.self_hosted or settings.enforcement == "off":
            return "off"
        # Without tracking, nothing would ever settle a hold.
        return (of_plan or settings.enforcement) if settings.tracking else "soft"

    plans = {
        name: plan.model_dump(
            include={"credits", "user_budget", "workflow_budget", "per_seat"}, exclude_none=True
        )
        | (
            {"overage": plan.overage.model_dump(mode="json")}
            if plan.overage and not settings.self_hosted
            else {}
        )
        | ({"enforcement": enforcement(plan.enforcement)} if plan.enforcement else {})
        for name, plan in settings.plans.items()
    }
    return json.dumps(
        {
            "plans": plans,
            "enforcement": enforcement(None),
            "tracking": settings.tracking,
            "self_hosted": settings.self_hosted,
            "create_organizations": settings.create_organizations,
            "hold_seconds": settings.hold_seconds,
            "thresholds": sorted(set(settings.alerts.thresholds)) if settings.alerts.enabled else [],
        }
    )
