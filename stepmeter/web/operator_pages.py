"""The operator's lists, and the OpenAPI page."""

from urllib.parse import quote

from fastapi import APIRouter, Request, Response

from stepmeter.reports import listings
from stepmeter.web.context import Meter
from stepmeter.web.rendering import render

PAGE_ROWS = 50

router = APIRouter(include_in_schema=False)


@router.get("/")
async def organizations(
    request: Request, meter: Meter, search: str = "", after: str | None = None
) -> Response:
    rows = await listings.balances(meter._store, search, after, PAGE_ROWS + 1)
    paging = {"has_next": len(rows) > PAGE_ROWS, "is_first": after is None}
    return render(request, "organizations.html", rows=rows[:PAGE_ROWS], search=search, **paging)


@router.get("/runs")
async def runs(request: Request, meter: Meter, organization_id: str | None = None) -> Response:
    ui_url = meter.settings.temporal_ui_url
    recent = await listings.recent_runs(meter._store, organization_id)
    return render(
        request,
        "runs.html",
        rows=[(run, ui_url and _in_temporal_ui(ui_url, run)) for run in recent],
        organization_id=organization_id,
        has_temporal_ui=ui_url is not None,
    )


@router.get("/stripe-events")
async def stripe_events(request: Request, meter: Meter, before: int | None = None) -> Response:
    events = await meter.billing.unresolved(before=before, limit=PAGE_ROWS + 1)
    paging = {"has_next": len(events) > PAGE_ROWS, "is_first": before is None}
    return render(request, "stripe_events.html", events=events[:PAGE_ROWS], **paging)


@router.get("/docs")
async def openapi_page(request: Request) -> Response:
    return render(request, "openapi.html")


def _in_temporal_ui(ui_url: str, run: listings.Run) -> str:
    namespace, workflow, run_id = (
        quote(each, safe="") for each in (run.namespace, run.workflow_id, run.run_id)
    )
    return f"{ui_url.rstrip('/')}/namespaces/{namespace}/workflows/{workflow}/{run_id}/history"
