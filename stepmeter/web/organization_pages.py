"""An organization's page, for the operator and for the customer who holds a link to it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response

from stepmeter.meter import Stepmeter
from stepmeter.reports import export
from stepmeter.reports.overview import Overview, Span, overview, selection_of
from stepmeter.web.context import Meter
from stepmeter.web.downloads import csv_download
from stepmeter.web.links import Pass, customer_link
from stepmeter.web.paths import OrganizationId, organization_page, with_query
from stepmeter.web.rendering import render

CHANGES_PER_PAGE = 10

_SPANS = {"period": "This period", "7d": "7 days", "30d": "30 days", "90d": "90 days", "12m": "12 months"}
# Without it, Excel reads a file that was opened by a click as something other than UTF-8.
_BYTE_ORDER_MARK = "\ufeff"

router = APIRouter(include_in_schema=False)


@router.get("/organizations/{organization}")
async def operators_page(
    request: Request, meter: Meter, id: OrganizationId, span: Span = "30d", before: int | None = None
) -> Response:
    values = await _values(meter, id, span, before, partial(organization_page, id))
    return render(request, "organization.html", **values, customer=None, preview=customer_link(meter, id))


@router.get("/customer")
async def customers_page(
    request: Request, meter: Meter, sig: str, span: Span = "30d", before: int | None = None
) -> Response:
    def link(below: str = "", **query: object) -> str:
        return with_query(f"/customer{below}", sig=sig, **query)

    customer: Pass = request.state.customer
    values = await _values(meter, customer.subject, span, before, link)
    return render(request, "organization.html", **values, customer=customer)


@router.get("/organizations/{organization}/usage.csv")
async def operators_export(meter: Meter, id: OrganizationId, span: Span = "30d") -> Response:
    selection = await selection_of(meter._store, id, span)
    return await csv_download(id, export.csv_chunks(meter._store, selection), _BYTE_ORDER_MARK)


@router.get("/customer/usage.csv")
async def customers_export(request: Request, meter: Meter, span: Span = "30d") -> Response:
    return await operators_export(meter, request.state.customer.subject, span)


async def _values(
    meter: Stepmeter, id: str, span: Span, before: int | None, link: Callable[..., str]
) -> dict[str, Any]:
    usage = await overview(meter._store, id, span)
    changes = await meter.quota(id).history(before=before, limit=CHANGES_PER_PAGE + 1)
    is_self_hosted = meter.settings.self_hosted
    return {
        "id": id,
        "link": link,
        "span": span,
        "spans": {key: name for key, name in _SPANS.items() if not (is_self_hosted and key == "period")},
        "usage": usage,
        "chart": _chart(usage),
        "is_self_hosted": is_self_hosted,
        "changes": changes[:CHANGES_PER_PAGE],
        "has_older": len(changes) > CHANGES_PER_PAGE,
        "has_newer": before is not None,
    }


def _chart(usage: Overview) -> dict[str, Any]:
    is_daily = usage.interval == "day"
    return {
        "labels": [f"{day.day} {day:%b}" if is_daily else f"{day:%b %Y}" for day in usage.buckets],
        "series": [vars(series) for series in usage.series],
    }
