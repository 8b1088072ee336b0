"""The operator's pages over all organizations, and the OpenAPI page."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from starlette.responses import RedirectResponse

from stepmeter.core.units import CreditFormat
from stepmeter.db.organizations import now as now_in_database
from stepmeter.reports import date_ranges, listings
from stepmeter.stats import Concern, Margins
from stepmeter.web import forms
from stepmeter.web.context import Meter
from stepmeter.web.paths import prefix
from stepmeter.web.rendering import SPANS, bucket_label, chart_unit, page_of, render

PAGE_ROWS = 50

router = APIRouter(include_in_schema=False)


@router.get("/")
async def organizations(
    request: Request,
    meter: Meter,
    span: Literal["7d", "30d", "90d", "12m"] = "30d",
    search: str = "",
    only: Concern | None = None,
    offset: Annotated[int, Query(ge=0)] = 0,
) -> Response:
    now = await meter._store.run(now_in_database)
    start, _ = date_ranges.named(now, span)
    found = await meter.usage.margins(
        period_start=start.date(),
        interval="month" if span == "12m" else "day",
        search=search,
        only=only,
        offset=offset,
        limit=PAGE_ROWS + 1,
    )
    rows = found.organizations[:PAGE_ROWS]
    return render(
        request,
        "organizations.html",
        found=found,
        rows=rows,
        statuses=await meter._store.run(
            listings.statuses, meter._store, [row.organization_id for row in rows]
        ),
        chart=_chart(found, meter.settings.credit_format),
        now=now,
        spans=SPANS,
        query={"span": None if span == "30d" else span, "search": search, "only": only},
        is_first=not offset,
        next_offset=len(found.organizations) > PAGE_ROWS and offset + PAGE_ROWS,
    )


@router.get("/runs")
async def runs(
    request: Request, meter: Meter, organization_id: str | None = None, search: str = ""
) -> Response:
    found = await meter.usage.runs(search, organization_id=organization_id)
    # A run that was refused at its first step has charged nothing, so only its incident knows it.
    incidents = (
        await meter.usage.incidents(organization_id, workflow_id=search.strip()) if search.strip() else []
    )
    return render(
        request, "runs.html", runs=found, incidents=incidents, organization_id=organization_id, search=search
    )


@router.get("/stripe-events")
async def stripe_events(request: Request, meter: Meter, before: int | None = None) -> Response:
    events = await meter.billing.unresolved(before=before, limit=PAGE_ROWS + 1)
    return render(
        request, "stripe_events.html", events=page_of(events, PAGE_ROWS, before), proof=forms.proof(request)
    )


@router.post("/stripe-events")
async def dismiss(request: Request, meter: Meter, form: forms.OperatorsForm) -> Response:
    await meter.billing.dismiss(form["event_id"], reason=form.reason)
    return RedirectResponse(f"{prefix(request.scope)}/stripe-events", 303)


@router.get("/docs")
async def openapi_page(request: Request) -> Response:
    return render(request, "openapi.html")


def _chart(found: Margins, unit: CreditFormat) -> dict[str, Any]:
    """A gap stands for what is unknown. One currency is drawn at a time, and cost only beside dollars."""

    def series(name: str, color: str, values: list[Any], kind: str = "bar") -> dict[str, Any]:
        data = [None if value is None else float(value) for value in values]
        return {"label": name, "color": color, "type": kind, "data": data}

    def revenue(currency: str) -> dict[str, Any]:
        amounts = [each.revenue.get(currency, None if each.has_unknown_revenue else 0) for each in buckets]
        return series("Known revenue" if found.totals.has_unknown_revenue else "Revenue", "series-3", amounts)

    buckets = found.buckets
    dollars = [revenue("usd"), series("Provider cost", "series-4", [each.cost for each in buckets])]
    if any(each.margin for each in buckets):
        dollars.append(series("Margin", "series-1", [each.margin for each in buckets], "line"))
    views: dict[str, dict[str, object]] = {"USD": {"currency": "usd", "series": dollars}}
    for currency in sorted(found.totals.revenue.keys() - {"usd"}):
        views[currency.upper()] = {"currency": currency, "series": [revenue(currency)]}
    views["Credits"] = {"series": [series("Credits", "series-1", [each.credits for each in buckets])]}
    views["Credits"] |= chart_unit(unit)
    return {"labels": [bucket_label(each.start, found.interval) for each in buckets], "views": views}
