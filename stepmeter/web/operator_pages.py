"""The operator's first page, over all organizations, and the OpenAPI page."""

from dataclasses import dataclass
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response

from stepmeter.core.money import CreditFormat
from stepmeter.db.organizations import now as now_in_database
from stepmeter.reports import date_ranges, listings
from stepmeter.stats import Concern, Margins
from stepmeter.web.context import Meter
from stepmeter.web.paths import Address, Filters
from stepmeter.web.rendering import PAGE_ROWS, bucket_label, chart_unit, page_of, render

_CONCERNS: dict[str, Concern | None] = {"": None, **{each: each for each in get_args(Concern)}}

router = APIRouter(include_in_schema=False)


@dataclass
class RankingFilters(Filters):
    search: str = ""
    only: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.search, self.only = self.search.strip(), self.only.strip().lower()
        if self.only not in _CONCERNS:
            raise HTTPException(422, "This address has a filter that this page does not know.")


@router.get("/")
async def organizations(
    request: Request,
    meter: Meter,
    filters: Annotated[RankingFilters, Depends()],
    offset: Annotated[int, Query(ge=0)] = 0,
) -> Response:
    now = await meter._store.run(now_in_database)
    start, end = date_ranges.named(now, filters.chosen_span)
    found = await meter.usage.margins(
        period_start=start,
        period_end=end,
        interval="month" if filters.span == "12m" else "day",
        search=filters.search,
        only=_CONCERNS[filters.only],
        offset=offset,
        limit=PAGE_ROWS + 1,
    )
    ids = [row.organization_id for row in found.organizations]
    return render(
        request,
        "organizations.html",
        link=Address("/", vars(filters)),
        span=filters.chosen_span,
        found=found,
        page=page_of(found.organizations, PAGE_ROWS, offset or None, lambda _: offset + PAGE_ROWS),
        statuses=await meter._store.run(listings.statuses, meter._store, ids),
        chart=_chart(found, meter.settings.credit_format),
        collection=await meter.billing.collection_status(),
        now=now,
    )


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
