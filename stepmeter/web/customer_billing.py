"""What the holder of a billing link can do: upgrade, buy a pack, manage billing and set top-ups."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from starlette.responses import RedirectResponse

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.money import money
from stepmeter.meter import Stepmeter
from stepmeter.web import readers
from stepmeter.web.context import Meter
from stepmeter.web.customer_pages import Chosen, customers_page
from stepmeter.web.forms import Fields, Form, ShowAgain
from stepmeter.web.paths import is_https, prefix, with_query
from stepmeter.web.rendering import render
from stepmeter.web.submission import Notice, submit

_logger = logging.getLogger(__name__)

router = APIRouter(prefix="/customer", include_in_schema=False)


async def _buyer(request: Request) -> str:
    if not request.state.customer.may_change:
        raise HTTPException(403, "This link only shows usage. Ask for one that opens billing.")
    organization_id: str = request.state.customer.subject
    return organization_id


Buyer = Annotated[str, Depends(_buyer)]


@router.get("/top-up")
async def review_top_up(request: Request, meter: Meter, id: Buyer, sig: str, filters: Chosen) -> Response:
    """Shows the price and the card, which the customer must have seen to agree."""
    form = Fields({**request.query_params, "change": "top_up"})
    try:
        terms = _terms(form)
        with _kept_from_the_customer(form):
            offer = await meter.billing.top_up_offer(id, terms["pack"])
    except ShowAgain:
        request.state.sent = form
        return await customers_page(request, meter, sig, filters)
    return render(request, "top_up.html", offer=offer, terms=terms, sig=sig)


@router.post("/billing")
async def change_billing(
    request: Request, meter: Meter, id: Buyer, sig: str, filters: Chosen, form: Form
) -> Response:
    show_again = partial(customers_page, request, meter, sig, filters)
    try:
        with _kept_from_the_customer(form):
            url = await _next_stop(request, meter, id, sig, form)
    except ShowAgain:
        request.state.sent = form
        return await show_again()
    if url:
        return RedirectResponse(url, 303)
    page = with_query("/customer", sig=sig, span=filters.span)
    return await submit(request, form, lambda: _change(meter, id, form), page=page, show_again=show_again)


async def _next_stop(request: Request, meter: Stepmeter, id: str, sig: str, form: Fields) -> str | None:
    """Where a form leads that changes nothing by itself: to Stripe, or back to the review of a top-up."""
    site = request.base_url.replace(
        path=prefix(request.scope), scheme="https" if is_https(request) else "http"
    )
    page, billing = partial(with_query, f"{site}/customer", sig=sig), meter.billing
    buy = partial(billing.checkout, id, success_url=page(done="paid"), cancel_url=page())
    review = partial(with_query, "/customer/top-up", sig=sig)
    match form["change"]:
        case "plan":
            return await buy(**form.read(plan=str, seats=readers.optional(readers.whole_number(1, 999_999))))
        case "pack":
            return await buy(pack=form["pack"])
        case "portal":
            return await billing.portal(id, return_url=page())
        case "save_card":
            return await buy(save_card=True, success_url=f"{site}{review(**_terms(form))}")
        case "top_up":
            terms = _terms(form)
            offer = await billing.top_up_offer(id, terms["pack"])
            if form["price"] != money(offer.amount, offer.currency):
                return prefix(request.scope) + review(**terms)
    return None


async def _change(meter: Stepmeter, id: str, form: Fields) -> Notice:
    billing = meter.billing
    with _kept_from_the_customer(form):
        match form["change"]:
            case "top_up":
                await billing.set_top_up(id, **_terms(form))
                return Notice("Automatic top-ups are on.")
            case "stop_top_up":
                await billing.stop_top_up(id)
                return Notice("Automatic top-ups are off.")
            case "overage":
                most = (await billing.overage(id)).plan_limit
                [limit] = form.read(limit=readers.optional(readers.whole_number(0, most))).values()
                await billing.set_overage_limit(id, limit)
                return Notice("Your limit was saved.")
    form.refuse("", "This form is incomplete. Reload the page and try again.")


def _terms(form: Fields) -> dict[str, Any]:
    return form.read(pack=str, threshold=readers.whole_number(1), monthly_cap=readers.whole_number(1, 1000))


@contextmanager
def _kept_from_the_customer(form: Fields) -> Iterator[None]:
    """These refusals name settings, prices and other organizations."""
    try:
        yield
    except InvalidRequest as error:
        _logger.warning("A customer's billing request was refused: %s", error)
        form.refuse("", "This is not available at the moment. Please contact support.")
