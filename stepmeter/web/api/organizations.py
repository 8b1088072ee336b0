"""Routes for organizations and their customers' links."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.encoders import jsonable_encoder
from fastapi.responses import JSONResponse
from pydantic import Field, StrictInt

from stepmeter.accounts.store import not_found
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.records import Leftover, Organization
from stepmeter.settings.fields import HttpUrl
from stepmeter.web.api.body import Body, Change
from stepmeter.web.api.paging import Page, Paging
from stepmeter.web.context import Meter
from stepmeter.web.links import customer_link, revoke_links
from stepmeter.web.paths import OrganizationId, prefix

router = APIRouter(prefix="/organizations", tags=["Organizations"])


class NewOrganization(Body):
    id: str | StrictInt
    plan: str = "free"
    name: str | None = None
    stripe_customer_id: str | None = None


class OrganizationUpdate(Body):
    """What is left out stays as it is, and null clears."""

    name: str | None = None
    stripe_customer_id: str | None = None


class User(Body):
    user_id: str | StrictInt


class NewLink(Body):
    expires_in_seconds: Annotated[StrictInt, Field(ge=1, le=366 * 86_400)] = 3600
    base_url: HttpUrl | None = None
    """Where the customer reaches this service. Defaults to the address of this request."""
    billing: bool = False
    """Lets its holder upgrade, buy packs, manage billing and set top-ups."""


@dataclass(frozen=True)
class Link:
    url: str
    expires_at: datetime


@dataclass(frozen=True)
class Removal:
    left: Sequence[Leftover]


_REPORTED: dict[int | str, dict[str, Any]] = {200: {"model": Removal, "description": "With `report=true`"}}


def _removed(left: Sequence[Leftover], report: bool) -> Response:
    """Released clients expect a 204, which has no body. So the details are sent only when asked for."""
    headers = {"Stepmeter-Left": ", ".join(each.kind for each in left)}
    if report:
        return JSONResponse(jsonable_encoder(Removal(left)), headers=headers)
    return Response(status_code=204, headers=headers)


@router.get("")
async def list_organizations(meter: Meter, paging: Paging) -> Page[Organization]:
    """In the order of their ids."""
    found = await meter.organizations.list(after=paging.place(str), limit=paging.wanted)
    return paging.page(found, lambda organization: organization.id)


@router.post("", status_code=201)
async def create_organization(meter: Meter, body: NewOrganization) -> Organization:
    """Its first period starts now."""
    if await meter.organizations.get(body.id) is not None:
        raise HTTPException(
            409, f"The organization {quoted(str(body.id))} exists. To change its plan, use its quota."
        )
    return await meter.organizations.create(**dict(body))


@router.get("/{organization}")
async def get_organization(meter: Meter, id: OrganizationId) -> Organization:
    organization = await meter.organizations.get(id)
    if organization is None:
        raise not_found(id)
    return organization


@router.patch("/{organization}")
async def update_organization(meter: Meter, id: OrganizationId, body: OrganizationUpdate) -> Organization:
    """Sets its display name, or says which Stripe customer pays for it."""
    if not body.model_fields_set:
        raise InvalidRequest("Give a `name`, a `stripe_customer_id` or both.")
    if "stripe_customer_id" in body.model_fields_set:
        await meter.organizations.set_stripe_customer(id, body.stripe_customer_id)
    if "name" in body.model_fields_set:
        await meter.organizations.set_name(id, body.name)
    return await get_organization(meter, id)


@router.delete("/{organization}", status_code=204, responses=_REPORTED)
async def delete_organization(
    meter: Meter,
    id: OrganizationId,
    overage: Literal["collect", "forgive"] | None = None,
    abandon_top_up: bool = False,
    report: bool = False,
) -> Response:
    """Deletes its usage, keys, grants and history too. If it owes for overage, say what to do with that."""
    left = await meter.organizations.delete(id, overage=overage, abandon_top_up=abandon_top_up)
    return _removed(left, report)


@router.post("/{organization}/forget-user", status_code=204, responses=_REPORTED)
async def forget_user(meter: Meter, id: OrganizationId, body: User, report: bool = False) -> Response:
    """Clears a user from the organization's usage. The credits stay."""
    return _removed(await meter.organizations.forget_user(id, body.user_id), report)


@router.post("/{organization}/links", status_code=201)
async def create_customer_link(
    request: Request, meter: Meter, id: OrganizationId, body: NewLink | None = None
) -> Link:
    """A signed, expiring link to the organization's page."""
    await get_organization(meter, id)
    body = body or NewLink()
    expires_in = timedelta(seconds=body.expires_in_seconds)
    expires_at = datetime.now(UTC).replace(microsecond=0) + expires_in
    base_url = body.base_url or str(request.base_url.replace(path=prefix(request.scope)))
    url = customer_link(meter, id, base_url=base_url, expires_in=expires_in, billing=body.billing)
    return Link(url, expires_at)


@router.post("/{organization}/links/revoke", status_code=204)
async def revoke_customer_links(meter: Meter, id: OrganizationId, body: Change | None = None) -> None:
    """Ends every link that has been made for it so far."""
    await revoke_links(meter, id, **dict(body or {}))
