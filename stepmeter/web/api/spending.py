"""Routes by which a service in any language holds credits, charges them, and records usage."""

from decimal import Decimal
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException
from pydantic import Field, StrictInt

from stepmeter.core import checks
from stepmeter.core.requests import CredentialSource, ProviderType, Usage
from stepmeter.ledger import keys
from stepmeter.providers.target import Measurement
from stepmeter.records import Charge, Hold, UsageRequest
from stepmeter.web.api.body import Amount, Body, Moment
from stepmeter.web.context import Meter
from stepmeter.web.failures import Refusal
from stepmeter.web.paths import OrganizationId
from stepmeter.workflows.payer import payer_within

router = APIRouter(prefix="/organizations/{organization}", tags=["Spending"])

_LONGEST_HOLD_SECONDS = 86_400


class Work(Body):
    model: str
    """As "provider:model", such as "app:ocr"."""
    model_type: str | None = None
    """Defaults to the model's `type` in the settings, then to "llm" for a provider's model, else "other"."""
    user_id: str | StrictInt | None = None
    team: str | StrictInt | None = None
    source: str | None = None
    source_id: str | StrictInt | None = None


class NewHold(Work):
    idempotency_key: str | StrictInt
    """Sending the same one again returns the same hold."""
    quantity: Decimal | None = None
    """The units to keep room for. Without it, the price is that of one call."""
    expires_in_seconds: Annotated[Amount, Field(ge=1, le=_LONGEST_HOLD_SECONDS)] | None = None
    """How long the room is kept. Defaults to the setting `hold_seconds`."""


class Consumption(Body):
    quantity: Decimal | None = None
    """The units that were used. For a hold, it defaults to those that were asked for."""
    input_tokens: Amount | None = None
    """With the cached tokens."""
    output_tokens: Amount | None = None
    """With the reasoning tokens."""
    cache_read_tokens: Amount | None = None
    cache_write_tokens: Amount | None = None
    reasoning_tokens: Amount | None = None
    cost: Decimal | None = None
    """What the work has cost you, in US dollars. Defaults to an estimate from the tokens."""

    def measured(self) -> Measurement:
        usage = checks.usage(Usage(**self.model_dump(include=set(vars(Usage())))))
        cost = None if self.cost is None else checks.cost(self.cost)
        return Measurement(usage, stated_cost=cost, quantity=checks.optional_quantity(self.quantity))


class PastUsage(Work, Consumption):
    provider: str | None = None
    """Needed only if `model` does not name it."""
    idempotency_key: str | StrictInt | None = None
    """Sending the same one again charges nothing."""
    credits: Amount | None = None
    """The whole price, in place of the pricing rules."""
    provider_type: ProviderType = "SYSTEM"
    """CUSTOM is a call on the customer's own key, which is free."""
    credential_source: CredentialSource | None = None
    response_time_ms: Amount | None = None
    timestamp: Moment | None = None
    """When it happened. Defaults to now."""


@router.post("/holds", status_code=201, responses={402: {"model": Refusal, "description": "No room."}})
async def create_hold(meter: Meter, id: OrganizationId, body: NewHold) -> Hold:
    """Asks whether the organization has room for some work. Strict enforcement keeps that room."""
    payer = payer_within(id, body.user_id, body.source, body.source_id, None, team=body.team)
    asked = (body.model, body.model_type, body.quantity, body.idempotency_key)
    return await meter._holds.take(keys.own_request(meter.settings, payer, *asked), body.expires_in_seconds)


@router.get("/holds/{hold_id}")
async def get_hold(meter: Meter, id: OrganizationId, hold_id: str) -> Hold:
    return _found(await meter._holds.get(checks.organization_id(id), hold_id))


@router.post("/holds/{hold_id}/charge")
async def charge_hold(
    meter: Meter, id: OrganizationId, hold_id: str, body: Consumption | None = None
) -> Hold:
    """Charges the work once, however often it is sent, and even after the hold has expired."""
    measurement = (body or Consumption()).measured()
    hold = _found(await meter._holds.charge(checks.organization_id(id), hold_id, measurement))
    if hold.status == "released":
        raise HTTPException(409, "This hold was released. Ask for it again before you charge it.")
    return hold


@router.delete("/holds/{hold_id}", status_code=204)
async def release_hold(meter: Meter, id: OrganizationId, hold_id: str) -> None:
    """Gives up a hold, free of charge."""
    if _found(await meter._holds.release(checks.organization_id(id), hold_id)).status != "released":
        raise HTTPException(409, "This hold's charge came first. To undo that, refund its idempotency key.")


@router.post("/usage", status_code=201)
async def track_usage(meter: Meter, id: OrganizationId, body: PastUsage) -> Charge:
    """Records work that has happened, so no limit refuses it."""
    provider, model = (body.provider, body.model) if body.provider else checks.split_model(body.model)
    fields: dict[str, Any] = body.model_dump(
        exclude={*vars(Usage()), "idempotency_key"}, exclude_none=True
    ) | {
        "provider": provider,
        "model": model,
        "model_type": keys.model_type_of(meter.settings, provider.lower(), model, body.model_type),
        "idempotency_key": None if body.idempotency_key is None else str(body.idempotency_key),
    }
    return await meter.usage.track_usage(
        UsageRequest(organization_id=id, usage=body.measured().usage, **fields)
    )


def _found(hold: Hold | None) -> Hold:
    if hold is None:
        raise HTTPException(404, "The organization has no hold with this id.")
    return hold
