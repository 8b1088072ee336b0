"""What the holder of a billing link can do: upgrade, buy a pack, manage billing and set top-ups."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from starlette.responses import RedirectResponse

from stepmeter.core import checks, reading
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.money import money
from stepmeter.meter import Stepmeter
from stepmeter.web.context import Meter
from stepmeter.web.forms import Fields, Form
from stepmeter.web.paths import is_https, prefix, with_query
from stepmeter.web.rendering import render

_logger = logging.getLogger(__name__)

DONE = {
    "paid": "Thank you. Your purchase shows here as soon as the payment is confirmed.",
    "top_up": "Automatic top-ups are on.",
    "stop_top_up": "Automatic top-ups are off.",
    "overage": "Your limit was saved.",
}

router = APIRouter(prefix="/customer", include_in_schema=False)


async def _buyer(request: Request) -> str:
    if not request.state.customer.may_change:
        raise HTTPException(403, "This link only shows usage. Ask for one that opens billing.")
    organization_id: str = request.state.customer.subject
    return organization_id


Buyer = Annotated[str, Depends(_buyer)]


async def shop(meter: Stepmeter, organization_id: str) -> dict[str, Any] | None:
    """What the page offers. It does not ask Stripe, so the page opens while Stripe is down."""
    settings = meter.settings
    if settings.self_hosted or settings.secrets.stripe_api_key is None:
        return None
    return {
        "plans": {name: plan for name, plan in settings.plans.items() if plan.stripe_prices},
        "packs": {name: pack for name, pack in settings.packs.items() if pack.stripe_price},
        "top_up": await meter.billing.top_up(organization_id),
        "overage": await meter.billing.overage(organization_id),
    }


@router.get("/top-up")
async def review_top_up(request: Request, meter: Meter, id: Buyer, sig: str) -> Response:
    """Shows the price and the card, which the customer must have seen to agree."""
    terms = _terms(Fields(request.query_params))
    with _kept_from_the_customer():
        offer = await meter.billing.top_up_offer(id, terms["pack"])
    return render(request, "top_up.html", offer=offer, terms=terms, sig=sig)


@router.post("/billing")
async def change_billing(request: Request, meter: Meter, id: Buyer, sig: str, form: Form) -> Response:
    site = request.base_url.replace(
        path=prefix(request.scope), scheme="https" if is_https(request) else "http"
    )
    page, billing = partial(with_query, f"{site}/customer", sig=sig), meter.billing
    buy = partial(billing.checkout, id, success_url=page(done="paid"), cancel_url=page())
    terms = _terms(form) if form["change"] in ("save_card", "top_up") else {}
    review = with_query("/customer/top-up", sig=sig, **terms)
    url = prefix(request.scope) + with_query("/customer", sig=sig, done=form["change"])
    with _kept_from_the_customer():
        match form["change"]:
            case "plan":
                url = await buy(plan=form["plan"], seats=_number(form, "seats", 1, 999_999))
            case "pack":
                url = await buy(pack=form["pack"])
            case "portal":
                url = await billing.portal(id, return_url=page())
            case "save_card":
                url = await buy(save_card=True, success_url=f"{site}{review}")
            case "top_up":
                offer = await billing.top_up_offer(id, terms["pack"])
                if form["price"] == money(offer.amount, offer.currency):
                    await billing.set_top_up(id, **terms)
                else:
                    url = prefix(request.scope) + review
            case "stop_top_up":
                await billing.stop_top_up(id)
            case "overage":
                most = (await billing.overage(id)).plan_limit
                await billing.set_overage_limit(id, _number(form, "limit", 0, most))
            case _:
                raise HTTPException(422, "This form is incomplete. Reload the page and try again.")
    return RedirectResponse(url, 303)


def _terms(form: Fields) -> dict[str, Any]:
    threshold = _number(form, "threshold", 1, checks.MAX_CREDITS)
    monthly_cap = _number(form, "monthly_cap", 1, 1000)
    if threshold is None or monthly_cap is None:
        raise HTTPException(422, "Say when to top up, and how often a month at most.")
    return {"pack": form["pack"], "threshold": threshold, "monthly_cap": monthly_cap}


def _number(form: Fields, name: str, least: int, most: int) -> int | None:
    """A mistake in it is the customer's own, so the customer is told."""
    try:
        return form.optional(name, lambda text: checks.whole_number(name, reading.amount(text), least, most))
    except InvalidRequest as error:
        raise HTTPException(422, str(error).replace("`", "").replace("_", " ").capitalize()) from None


@contextmanager
def _kept_from_the_customer() -> Iterator[None]:
    """These refusals name settings, prices and other organizations."""
    try:
        yield
    except InvalidRequest as error:
        _logger.warning("A customer's billing request was refused: %s", error)
        raise HTTPException(422, "This is not available at the moment. Please contact support.") from None
