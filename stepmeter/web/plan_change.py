"""The form "Change plan", which says what it will do before it does it."""

from collections.abc import Iterator

from stepmeter.accounts.organizations import with_plan
from stepmeter.accounts.plan_moves import moved
from stepmeter.core.checks import UNLIMITED
from stepmeter.db import organizations
from stepmeter.db.organizations import Allowance
from stepmeter.meter import Stepmeter
from stepmeter.records import QuotaType
from stepmeter.settings import Settings
from stepmeter.web import readers
from stepmeter.web.forms import Fields
from stepmeter.web.submission import Notice

_UNPAID_KINDS: dict[str | None, QuotaType] = {"free": "free", "trial": "trial"}


async def change_plan(meter: Stepmeter, id: str, form: Fields) -> Notice:
    allowance = readers.whole_number(words={"unlimited": UNLIMITED, str(UNLIMITED): UNLIMITED})
    plan, limit, reason = form.read(
        plan=readers.optional(str.lower), limit=readers.optional(allowance), reason=form.reason
    ).values()
    if plan == "free" and limit is not None:
        form.refuse("limit", "The free plan takes no allowance of its own. Empty this, and grant credits.")
    if plan is None and limit is None:
        form.refuse("limit", "Enter an allowance, or choose a plan that has one.")
    settings, kind = meter.settings, _UNPAID_KINDS.get(plan, "paid")
    async with meter._store.organization(id) as (connection, row):
        old, now = Allowance.of(row), await organizations.now(connection)
    with form.blaming("plan"):
        new = moved(settings, old, kind, plan, limit, now)
    if new == old:
        return Notice(f"Nothing was changed: it is on {_terms(settings, old)} already.", "warning")
    form.confirm(*_consequences(settings, old, new))

    quota = meter.quota(id)
    if kind == "free":
        await quota.downgrade_to_free(reason=reason)
    elif kind == "trial":
        await quota.set_trial(limit, reason=reason)
    else:
        await quota.upgrade_to_paid(limit, plan=plan, reason=reason)
    period = "The period goes on." if old.quota_type == kind else "A new period has begun."
    return Notice(f"The plan is now {_terms(settings, new)}. {period}")


def _consequences(settings: Settings, old: Allowance, new: Allowance) -> Iterator[str]:
    """They name no figure that usage changes, or a busy organization's review would never stay the same."""
    yield f"It moves from {_terms(settings, old)} to {_terms(settings, new)}."
    if old.custom_limit and not new.custom_limit:
        remedy = "" if new.quota_type == "free" else " To keep it, enter it under Allowance."
        yield f"The allowance that was set by hand is dropped.{remedy}"
    if old.quota_type == new.quota_type:
        yield "The period goes on, and what it has used so far counts against the new allowance."
    else:
        yield (
            "A new period starts now, with the whole new allowance, and what is left of the old one is lost. "
            "Moving back later starts yet another period: the present one and its renewal date do not return."
        )
    before, after = (settings.plans.get(each.plan) for each in (old, new))
    if before and before.rollover and not (after and after.rollover):
        yield "Credits that have rolled over cannot be spent on the new plan, and are lost at its renewal."
    if old.stripe_subscription_id:
        yield (
            "The Stripe subscription is not changed, so the customer goes on paying for it, and its next "
            "change applies over this one. To change what the customer pays, do it in Stripe."
        )


def _terms(settings: Settings, allowance: Allowance) -> str:
    """Such as "Growth with 7,500 credits (set by hand)"."""
    limit = with_plan(settings, allowance, allowance.plan).credit_limit
    credits = "unlimited credits" if limit == UNLIMITED else settings.credit_format.amount(limit)
    return f"{allowance.plan.capitalize()} with {credits}{' (set by hand)' if allowance.custom_limit else ''}"
