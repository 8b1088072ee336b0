"""Routes for an organization's allowance."""

from fastapi import APIRouter
from pydantic import StrictInt

from stepmeter.records import AllowanceChange, QuotaStatus, TeamBudget, UserBudget
from stepmeter.web.api.body import Amount, Change, Limit
from stepmeter.web.api.paging import Page, Paging
from stepmeter.web.context import Meter
from stepmeter.web.paths import OrganizationId

router = APIRouter(prefix="/organizations/{organization}/quota", tags=["Quota"])


class Upgrade(Change):
    plan: str | None = None
    credit_limit: Limit | None = None
    """Monthly credits in place of the plan's; -1 is unlimited."""


class Trial(Change):
    credits: Limit | None = None


class NewUserBudget(Change):
    credits: Amount | None
    """Null lifts the budget."""
    user_id: str | StrictInt | None = None
    """Without it, the budget is for each user."""


class NewTeamBudget(Change):
    credits: Amount | None
    """Null lifts the budget."""
    team: str | StrictInt | None = None
    """Without it, the budget is for each team."""


@router.get("")
async def get_quota(meter: Meter, id: OrganizationId, user_id: str | None = None) -> QuotaStatus:
    """The balance and the caps. `used` includes the steps that are not yet committed.

    With `user_id`, the caps on each user show that user's use.
    """
    return await meter.quota(id).status(user_id=user_id)


@router.get("/history")
async def list_allowance_changes(meter: Meter, id: OrganizationId, paging: Paging) -> Page[AllowanceChange]:
    """Newest first."""
    changes = await meter.quota(id).history(before=paging.place(int), limit=paging.wanted)
    return paging.page(changes, lambda change: change.id)


@router.post("/upgrade")
async def upgrade_to_paid(meter: Meter, id: OrganizationId, body: Upgrade) -> QuotaStatus:
    """From free or trial this starts a new period. From another paid plan it keeps the usage."""
    return await meter.quota(id).upgrade_to_paid(**dict(body))


@router.post("/downgrade")
async def downgrade_to_free(meter: Meter, id: OrganizationId, body: Change | None = None) -> QuotaStatus:
    """Starts a new period on the free plan."""
    return await meter.quota(id).downgrade_to_free(**dict(body or {}))


@router.post("/trial")
async def set_trial(meter: Meter, id: OrganizationId, body: Trial | None = None) -> QuotaStatus:
    """Starts a trial, which never refills."""
    return await meter.quota(id).set_trial(**dict(body or {}))


@router.post("/reset")
async def reset_quota(meter: Meter, id: OrganizationId, body: Change | None = None) -> QuotaStatus:
    """Starts a new period at 0."""
    return await meter.quota(id).reset(**dict(body or {}))


@router.get("/user-budgets")
async def list_user_budgets(meter: Meter, id: OrganizationId, paging: Paging) -> Page[UserBudget]:
    """By user id, after the budget for each user, whose `user_id` is null."""
    after = paging.place(str)
    budgets = await meter.quota(id).user_budgets(after=after or None, limit=paging.wanted)
    return paging.page(
        [each for each in budgets if after is None or each.user_id], lambda each: each.user_id or ""
    )


@router.put("/user-budget", status_code=204)
async def set_user_budget(meter: Meter, id: OrganizationId, body: NewUserBudget) -> None:
    """Limits what a user may spend in a period."""
    await meter.quota(id).set_user_budget(**dict(body))


@router.get("/team-budgets")
async def list_team_budgets(meter: Meter, id: OrganizationId, paging: Paging) -> Page[TeamBudget]:
    """By name, after the budget for each team, whose `team` is null."""
    after = paging.place(str)
    budgets = await meter.quota(id).team_budgets(after=after or None, limit=paging.wanted)
    return paging.page([each for each in budgets if after is None or each.team], lambda each: each.team or "")


@router.put("/team-budget", status_code=204)
async def set_team_budget(meter: Meter, id: OrganizationId, body: NewTeamBudget) -> None:
    """Limits what a team may spend in a period."""
    await meter.quota(id).set_team_budget(**dict(body))
