"""The page that a customer's link opens."""

from fastapi import APIRouter, Request, Response

from stepmeter.db.analytics import RUN_LABELS
from stepmeter.reports.export import COST_COLUMNS
from stepmeter.reports.overview import Span
from stepmeter.web import customer_billing
from stepmeter.web.context import Meter
from stepmeter.web.links import Pass
from stepmeter.web.organization_pages import download, shared_values
from stepmeter.web.paths import with_query
from stepmeter.web.rendering import render

router = APIRouter(prefix="/customer", include_in_schema=False)


@router.get("")
async def customers_page(
    request: Request,
    meter: Meter,
    sig: str,
    span: Span = "30d",
    before: int | None = None,
    grants_before: int | None = None,
    done: str = "",
) -> Response:
    def link(below: str = "", **query: object) -> str:
        return with_query(f"/customer{below}", sig=sig, **query)

    customer: Pass = request.state.customer
    shown = meter.settings.customer_page
    return render(
        request,
        "organization.html",
        **await shared_values(meter, customer.subject, span, before, grants_before, link),
        customer=customer,
        shows_costs=shown.show_costs,
        shows_reasons=shown.show_reasons,
        proof=None,
        sig=sig,
        shop=await customer_billing.shop(meter, customer.subject) if customer.may_change else None,
        notice=customer_billing.DONE.get(done),
        problem=None,
    )


@router.get("/usage.csv")
async def customers_export(request: Request, meter: Meter, span: Span = "30d") -> Response:
    # The operator's workflows are no part of the customer's page either.
    left_out = RUN_LABELS if meter.settings.customer_page.show_costs else RUN_LABELS + COST_COLUMNS
    return await download(meter, request.state.customer.subject, span, left_out)
