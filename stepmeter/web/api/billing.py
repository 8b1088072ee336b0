"""Routes that sell through Stripe."""

from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter
from pydantic import StrictBool, StrictInt

from stepmeter.records import CollectionStatus, OverageStatus, Payment, TopUp, TopUpOffer
from stepmeter.web.api.body import Amount, Body
from stepmeter.web.api.paging import Page, Paging
from stepmeter.web.context import Meter
from stepmeter.web.paths import OrganizationId

router = APIRouter(prefix="/organizations/{organization}/billing", tags=["Billing"])
collection_router = APIRouter(prefix="/billing/collection", tags=["Billing"])


class Order(Body):
    plan: str | None = None
    pack: str | None = None
    price: str | None = None
    """One of the plan's prices, in place of its first."""
    seats: StrictInt | None = None
    save_card: StrictBool = False
    """With a pack or alone, keeps the card for automatic top-ups."""
    success_url: str
    cancel_url: str | None = None
    options: dict[str, Any] | None = None
    """Further parameters of Stripe's Checkout session, such as `locale`."""


class PortalVisit(Body):
    return_url: str


class OverageLimit(Body):
    limit: Amount | None
    """0 switches overage off, and null restores the plan's limit."""


class TopUpTerms(Body):
    pack: str
    threshold: Amount
    """The pack is bought when fewer credits are left."""
    monthly_cap: StrictInt
    """The most purchases in a calendar month."""
    offer_id: str | None = None
    """Of the offer that was shown. The request is refused if the price or the card has changed since."""


class OperatorNote(Body):
    reason: str | None = None
    """Why, for other operators. Customers do not see it."""


@dataclass(frozen=True)
class StripePage:
    url: str


@router.post("/checkout")
async def create_checkout(meter: Meter, id: OrganizationId, body: Order) -> StripePage:
    """A subscriber who asks for a plan gets the portal."""
    return StripePage(await meter.billing.checkout(id, **dict(body)))


@router.post("/portal")
async def create_portal(meter: Meter, id: OrganizationId, body: PortalVisit) -> StripePage:
    """The URL soon expires, so ask for one at each click."""
    return StripePage(await meter.billing.portal(id, **dict(body)))


@router.get("/overage")
async def get_overage(meter: Meter, id: OrganizationId) -> OverageStatus:
    """The plan's overage, and what this period has had of it."""
    return await meter.billing.overage(id)


@router.put("/overage")
async def set_overage_limit(meter: Meter, id: OrganizationId, body: OverageLimit) -> OverageStatus:
    """Lowers the plan's limit for this organization."""
    return await meter.billing.set_overage_limit(id, body.limit)


@router.get("/top-up")
async def get_top_up(meter: Meter, id: OrganizationId) -> TopUp | None:
    """Null unless the organization has agreed to automatic top-ups."""
    return await meter.billing.top_up(id)


@router.get("/top-up/offer")
async def get_top_up_offer(meter: Meter, id: OrganizationId, pack: str) -> TopUpOffer:
    """The price and the card, to show before the organization agrees."""
    return await meter.billing.top_up_offer(id, pack)


@router.put("/top-up")
async def set_top_up(meter: Meter, id: OrganizationId, body: TopUpTerms) -> TopUp:
    """Records the organization's consent to automatic top-ups on its newest saved card."""
    return await meter.billing.set_top_up(id, **dict(body))


@router.delete("/top-up", status_code=204)
async def stop_top_up(meter: Meter, id: OrganizationId) -> None:
    """Switches automatic top-ups off."""
    await meter.billing.stop_top_up(id)


@router.get("/payments")
async def list_payments(meter: Meter, id: OrganizationId, paging: Paging) -> Page[Payment]:
    """Overage invoices and top-ups, newest first."""
    payments = await meter.billing.payments(id, before=paging.place(int), limit=paging.wanted)
    return paging.page(payments, lambda payment: payment.id)


@router.post("/payments/{payment_id}/cancel")
async def cancel_payment(
    meter: Meter, id: OrganizationId, payment_id: int, body: OperatorNote | None = None
) -> Payment:
    """Calls off a payment that has taken no money. Overage is forgiven, and top-ups stop."""
    return await meter.billing.cancel_payment(id, payment_id, reason=body.reason if body else None)


@collection_router.get("")
async def get_collection(meter: Meter) -> CollectionStatus:
    """Whether collection is paused, and how many payments are open."""
    return await meter.billing.collection_status()


@collection_router.post("/pause")
async def pause_collection(meter: Meter, body: OperatorNote | None = None) -> CollectionStatus:
    """Stops every organization's overage invoices and top-ups from taking money."""
    return await meter.billing.pause_collection(reason=body.reason if body else None)


@collection_router.post("/resume")
async def resume_collection(meter: Meter) -> CollectionStatus:
    """Lets the waiting payments go at the next sweep."""
    return await meter.billing.resume_collection()
