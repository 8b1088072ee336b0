"""An organization's page for the operator."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response

from stepmeter.reports.margins import margin_of
from stepmeter.web import changes
from stepmeter.web.context import Meter
from stepmeter.web.forms import OperatorsForm
from stepmeter.web.links import customer_link
from stepmeter.web.paths import Filters, OrganizationId, organization_address
from stepmeter.web.rendering import page_of, render
from stepmeter.web.submission import submit
from stepmeter.web.usage_view import ROWS, UsageFilters, download, shared_values

router = APIRouter(include_in_schema=False)


@dataclass
class OrganizationFilters(UsageFilters):
    user: str = ""
    incidents_before: int | None = None
    payments_before: int | None = None


Chosen = Annotated[OrganizationFilters, Depends()]


@router.get("/organizations/{organization}")
async def operators_page(request: Request, meter: Meter, id: OrganizationId, filters: Chosen) -> Response:
    values = await shared_values(meter, id, filters, by_cost=True)
    incidents = await meter.usage.incidents(
        id, search=filters.user, before=filters.incidents_before, limit=ROWS + 1
    )
    payments = await meter.billing.payments(id, before=filters.payments_before, limit=ROWS + 1)
    return render(
        request,
        "organization.html",
        **values,
        link=organization_address(id, **vars(filters)),
        margin=await margin_of(meter._store, values["usage"]),
        payments=page_of(payments, ROWS, filters.payments_before),
        preview=customer_link(meter, id),
        incidents=page_of(incidents, ROWS, filters.incidents_before),
    )


@router.post("/organizations/{organization}")
async def change(
    request: Request, meter: Meter, id: OrganizationId, filters: Chosen, form: OperatorsForm
) -> Response:
    return await submit(
        request,
        form,
        lambda: changes.apply(meter, id, form),
        page=organization_address(id, **vars(filters))(before=None),
        show_again=lambda: operators_page(request, meter, id, filters),
    )


@router.get("/organizations/{organization}/usage.csv")
async def operators_export(
    meter: Meter, id: OrganizationId, filters: Annotated[Filters, Depends()]
) -> Response:
    return await download(meter, id, filters)
