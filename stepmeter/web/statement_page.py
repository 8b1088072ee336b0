"""The operator's page for a month's end: the statement, and what the providers should invoice."""

from datetime import UTC, datetime, time

from fastapi import APIRouter, Request, Response

from stepmeter.db import months, organizations
from stepmeter.reports import date_ranges, listings
from stepmeter.web.context import Meter
from stepmeter.web.downloads import BYTE_ORDER_MARK, csv_download
from stepmeter.web.paths import Address
from stepmeter.web.rendering import month_names, render

router = APIRouter(include_in_schema=False)


@router.get("/statement")
async def statement(request: Request, meter: Meter, month: str = "", organization_id: str = "") -> Response:
    store = meter._store
    now, payer = await store.run(organizations.now), await listings.meant_organization(store, organization_id)
    found = await meter.usage.statement(month.strip() or f"{now:%Y-%m}", payer)
    first_month, _ = await store.run(months.first_and_open)
    booked = date_ranges.bucket_starts(datetime.combine(first_month, time(), UTC), now, "month")
    return render(
        request,
        "statement.html",
        link=Address("/statement", {"month": found.month, "organization_id": payer}),
        found=found,
        months=month_names({*booked, date_ranges.month(now, found.month)}),
        providers=None if payer else await meter.usage.provider_usage(found.month),
    )


@router.get("/statement.csv")
async def statement_export(meter: Meter, month: str, organization_id: str | None = None) -> Response:
    chunks = meter.usage.export_statement_csv(month, organization_id)
    return await csv_download(f"statement {month} {organization_id or ''}", chunks, BYTE_ORDER_MARK)


@router.get("/provider-usage.csv")
async def provider_export(meter: Meter, month: str) -> Response:
    chunks = meter.usage.export_provider_usage_csv(month)
    return await csv_download(f"provider usage {month}", chunks, BYTE_ORDER_MARK)
