"""Works out the allowance that an operator's change of plan leads to."""

from dataclasses import replace
from datetime import datetime

from stepmeter.accounts.organizations import plan_allowance, with_plan
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.db.organizations import Allowance
from stepmeter.records import QuotaType
from stepmeter.settings import Settings


def moved(
    settings: Settings, old: Allowance, kind: QuotaType, plan: str | None, limit: int | None, now: datetime
) -> Allowance:
    """An allowance of another kind starts a new period, and one of the same kind keeps it."""
    new = Allowance(kind, "custom", 0, anchor=now, opens_at=now)
    if plan is not None:
        new = plan_allowance(settings, plan, now)
    if new.quota_type != kind:
        raise InvalidRequest(f"{quoted(new.plan)} is not a {kind} plan.")
    if old.quota_type == kind:
        new = old if kind == "free" else with_plan(settings, replace(old, custom_limit=False), new.plan)
    return new if limit is None else replace(new, credit_limit=limit, custom_limit=True)
