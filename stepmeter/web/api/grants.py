"""Routes for extra credits."""

from decimal import Decimal

from fastapi import APIRouter
from pydantic import StrictBool

from stepmeter.records import Grant
from stepmeter.web.api.body import Amount, Change, Moment
from stepmeter.web.api.paging import Page, Paging
from stepmeter.web.context import Meter
from stepmeter.web.paths import OrganizationId

router = APIRouter(prefix="/organizations/{organization}/grants", tags=["Grants"])


class NewGrant(Change):
    credits: Amount
    expires_at: Moment | None = None
    idempotency_key: str | None = None
    """Sending the same one again returns the first grant and adds nothing."""
    amount: Decimal | None = None
    """What was paid for the credits elsewhere, such as "900.00". It needs a `currency`."""
    currency: str | None = None
    first: StrictBool = False
    """Whether the credits are spent before every other source."""
    models: list[str] | None = None
    """The only models that they pay for, such as ["openai:gpt-6-*"]. The provider may be `*`."""


@router.get("")
async def list_grants(meter: Meter, id: OrganizationId, paging: Paging) -> Page[Grant]:
    """Newest first."""
    grants = await meter.quota(id).grants(before=paging.place(int), limit=paging.wanted)
    return paging.page(grants, lambda grant: grant.id)


@router.post("", status_code=201)
async def create_grant(meter: Meter, id: OrganizationId, body: NewGrant) -> Grant:
    """Adds credits that survive renewals. They are spent after the allowance, unless they are `first`."""
    return await meter.quota(id).grant(**dict(body))


@router.post("/{grant_id}/revoke")
async def revoke_grant(meter: Meter, id: OrganizationId, grant_id: int, body: Change | None = None) -> Grant:
    """Takes back what is left of a grant."""
    return await meter.quota(id).revoke(grant_id, **dict(body or {}))
