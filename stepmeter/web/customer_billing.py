"""What the holder of a billing link can do: buy, open receipts, and set top-ups and overage."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from starlette.responses import RedirectResponse

from stepmeter.billing.selling.dues import find_document
from stepmeter.billing.selling.receipts import page_in_stripe
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.money import money
from stepmeter.core.text import count
from stepmeter.db import organizations, payments, revenue_rows
from stepmeter.meter import Stepmeter
from stepmeter.records import QuotaStatus, TopUpOffer
from stepmeter.web import readers
from stepmeter.web.context import Meter
from stepmeter.web.customer_pages import Chosen, customers_page, is_topping_up
from stepmeter.web.forms import Fields, Form, ShowAgain
from stepmeter.web.gate import RETURN_PATH
from stepmeter.web.paths import Address, is_https, prefix, with_query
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


@dataclass(frozen=True)
class TopUpReview:
    """All that a customer must have seen to agree to top-ups."""

    terms: dict[str, Any]
    offer: TopUpOffer
    status: QuotaStatus
    paid_this_month: int

    @property
    def shortfall(self) -> int:
        """The credits by which the balance is under the threshold already."""
        remaining = self.status.remaining
        return 0 if remaining is None else max(int(self.terms["threshold"]) - remaining, 0)

    @property
    def purchases_now(self) -> int:
        """Packs are bought one after another, until the balance reaches the threshold or the month's cap."""
        allowed = max(int(self.terms["monthly_cap"]) - self.paid_this_month, 0)
        return min(-(-self.shortfall // self.offer.credits), allowed)


@router.get("/receipt")
async def open_receipt(meter: Meter, id: Buyer, key: str) -> Response:
    """Leads to Stripe's page for a payment, or for an invoice, which can be paid there."""
    document = await find_document(meter._store, id, key)
    url = document and await page_in_stripe(meter._store, id, document)
    if not url:
        raise HTTPException(404, "There is no receipt or invoice to show for this. Please contact support.")
    return RedirectResponse(url, 303)


@router.get("/top-up")
async def review_top_up(request: Request, meter: Meter, id: Buyer, sig: str, filters: Chosen) -> Response:
    form = Fields({**request.query_params, "change": "top_up"})
    return await _review_page(request, meter, id, sig, filters, form)


@router.post("/billing")
async def change_billing(
    request: Request, meter: Meter, id: Buyer, sig: str, filters: Chosen, form: Form
) -> Response:
    show_again = partial(customers_page, request, meter, sig, filters)
    try:
        with _kept_from_the_customer(form):
            url = await _page_at_stripe(request, meter, id, sig, filters.span, form)
    except ShowAgain:
        request.state.sent = form
        return await show_again()
    if url:
        return RedirectResponse(url, 303)
    if form["change"] == "top_up":
        show_again = partial(_review_page, request, meter, id, sig, filters, Fields(form))
    page = with_query("/customer", sig=sig, span=filters.span)
    return await submit(request, form, lambda: _change(meter, id, form), page=page, show_again=show_again)


async def _review_page(
    request: Request, meter: Stepmeter, id: str, sig: str, filters: Chosen, form: Fields
) -> Response:
    try:
        with _kept_from_the_customer(form):
            review = await _review(meter, id, form)
    except ShowAgain:
        request.state.sent = form
        return await customers_page(request, meter, sig, filters)
    link = Address("/customer", {"sig": sig, "span": filters.span})
    now = await meter._store.run(organizations.now)
    return render(request, "top_up.html", review=review, link=link, now=now)


async def _review(meter: Stepmeter, id: str, form: Fields) -> TopUpReview:
    terms = _terms(form)
    return TopUpReview(
        terms,
        await meter.billing.top_up_offer(id, terms["pack"]),
        await meter.quota(id).status(),
        await meter._store.run(payments.top_ups_paid_this_month, id),
    )


async def _page_at_stripe(
    request: Request, meter: Stepmeter, id: str, sig: str, span: str, form: Fields
) -> str | None:
    """Where a form leads that changes nothing by itself. Every way back is through `customer_return`."""
    site = request.base_url.replace(
        path=prefix(request.scope), scheme="https" if is_https(request) else "http"
    )
    back = Address(f"{site}{RETURN_PATH}", {"sig": sig, "span": span})
    buy = partial(meter.billing.checkout, id, cancel_url=back())
    match form["change"]:
        case "plan":
            order = form.read(plan=str, seats=readers.optional(readers.whole_number(1, 999_999)))
            organization = await meter._store.run(organizations.get, id)
            # A subscriber is sent to the portal, which leads back to `cancel_url`.
            way_out = (
                back(after="portal") if organization and organization["stripe_subscription_id"] else back()
            )
            return await buy(**order, success_url=back(after="plan", name=order["plan"]), cancel_url=way_out)
        case "pack":
            bought = await meter._store.run(revenue_rows.count_packs, id)
            return await buy(pack=form["pack"], success_url=back(after="pack", had=bought))
        case "portal":
            return await meter.billing.portal(id, return_url=back(after="portal"))
        case "save_card":
            return await buy(save_card=True, success_url=back(after="card", **_terms(form)))
    return None


async def _change(meter: Stepmeter, id: str, form: Fields) -> Notice:
    changes = {"top_up": _agree_to_top_ups, "stop_top_up": _stop_top_ups, "overage": _limit_overage}
    if form["change"] not in changes:
        form.refuse("", "This form is incomplete. Reload the page and try again.")
    with _kept_from_the_customer(form):
        return await changes[form["change"]](meter, id, form)


async def _agree_to_top_ups(meter: Stepmeter, id: str, form: Fields) -> Notice:
    review = await _review(meter, id, form)
    offer, purchases = review.offer, review.purchases_now
    if form["offer_id"] != offer.offer_id:
        form.refuse("", "The price or the card has changed since you looked. Please check them again.")
    if form["purchases_now"] != str(purchases):
        form.refuse("", "Your balance has changed since you looked. Please check what is charged now.")
    await meter.billing.set_top_up(id, **review.terms, offer_id=offer.offer_id)
    if not purchases:
        return Notice("Automatic top-ups are on.")
    total = money(offer.amount * purchases, offer.currency) + " plus any tax" * offer.plus_tax
    return Notice(f"Automatic top-ups are on. We are about to buy {count(purchases, 'top-up')} for {total}.")


async def _stop_top_ups(meter: Stepmeter, id: str, form: Fields) -> Notice:
    await meter.billing.stop_top_up(id)
    if await is_topping_up(meter, id):
        return Notice(
            "Automatic top-ups are off. One had begun, and is still paid if it has reached your bank."
        )
    return Notice("Automatic top-ups are off.")


async def _limit_overage(meter: Stepmeter, id: str, form: Fields) -> Notice:
    most = (await meter.billing.overage(id)).plan_limit
    [limit] = form.read(limit=readers.optional(readers.whole_number(0, most))).values()
    await meter.billing.set_overage_limit(id, limit)
    if limit == 0:
        return Notice("Overage is off. Any that you have used already is still invoiced.")
    amount = meter.settings.credit_format.amount(most if limit is None else limit)
    return Notice(f"Your overage limit is now {amount} a period.")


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
