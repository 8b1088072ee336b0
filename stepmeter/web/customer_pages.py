"""The page that a customer's link opens."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response

from stepmeter.db.analytics import RUN_LABELS
from stepmeter.meter import Stepmeter
from stepmeter.reports.export import COST_COLUMNS
from stepmeter.web.context import Meter
from stepmeter.web.links import Pass
from stepmeter.web.paths import Address, Filters
from stepmeter.web.rendering import render
from stepmeter.web.usage_view import UsageFilters, download, shared_values

router = APIRouter(prefix="/customer", include_in_schema=False)

Chosen = Annotated[UsageFilters, Depends()]


@router.get("")
async def customers_page(
    request: Request, meter: Meter, sig: str, filters: Chosen, done: str = ""
) -> Response:
    customer: Pass = request.state.customer
    return render(
        request,
        "customer.html",
        **await shared_values(meter, customer.subject, filters),
        link=Address("/customer", {"sig": sig, **vars(filters)}),
        customer=customer,
        shop=await _shop(meter, customer.subject) if customer.may_change else None,
        is_back_from_checkout=done == "paid",
    )


@router.get("/usage.csv")
async def customers_export(
    request: Request, meter: Meter, filters: Annotated[Filters, Depends()]
) -> Response:
    # The operator's workflows are no part of the customer's page either.
    left_out = RUN_LABELS if meter.settings.customer_page.show_costs else RUN_LABELS + COST_COLUMNS
    return await download(meter, request.state.customer.subject, filters, left_out)


async def _shop(meter: Stepmeter, organization_id: str) -> dict[str, Any] | None:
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
