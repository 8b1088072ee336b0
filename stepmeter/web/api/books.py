"""Routes that read the books: entries, a workflow's explanation, the statement and the provider report."""

from typing import Annotated

from fastapi import APIRouter, Path, Query, Response

from stepmeter.stats import BookEntry, Explanation, ProviderUsage, Statement
from stepmeter.web.api.paging import Page, Paging
from stepmeter.web.api.usage import Span
from stepmeter.web.context import Meter
from stepmeter.web.downloads import CSV_ROUTE, csv_download
from stepmeter.web.paths import OrganizationId

router = APIRouter(tags=["Books"])

Month = Annotated[str, Path(description="A UTC month, such as 2027-01.")]
WorkflowId = Annotated[str | None, Query(description="Keeps this workflow and its children.")]


@router.get("/organizations/{organization}/entries")
async def list_entries(
    meter: Meter, id: OrganizationId, span: Span, paging: Paging, workflow_id: WorkflowId = None
) -> Page[BookEntry]:
    """Newest first, with the steps that are not yet committed. Without `days` or a date, it lists all."""
    found = await meter.quota(id).entries(
        **span, workflow_id=workflow_id, before=paging.place(str), limit=paging.wanted
    )
    return paging.page(found, lambda entry: entry.cursor)


@router.get("/organizations/{organization}/entries.csv", **CSV_ROUTE)
async def export_entries(
    meter: Meter, id: OrganizationId, span: Span, workflow_id: WorkflowId = None
) -> Response:
    """One line for each entry, oldest first, streamed."""
    chunks = meter.quota(id).export_entries_csv(**span, workflow_id=workflow_id)
    return await csv_download(f"entries {id}", chunks)


@router.get("/explanation")
async def explain_workflow(
    meter: Meter, workflow_id: str, run_id: str | None = None, organization_id: str | None = None
) -> Explanation:
    """What a workflow and its children were charged, for what, and what was refunded."""
    return await meter.usage.explain(workflow_id, run_id=run_id, organization_id=organization_id)


# Each CSV route comes first, or ".csv" would be read as a part of the month.
@router.get("/statements/{month}.csv", **CSV_ROUTE)
async def export_statement(meter: Meter, month: Month, organization_id: str | None = None) -> Response:
    """One line for each figure."""
    chunks = meter.usage.export_statement_csv(month, organization_id)
    return await csv_download(f"statement {month} {organization_id or ''}", chunks)


@router.get("/statements/{month}")
async def get_statement(meter: Meter, month: Month, organization_id: str | None = None) -> Statement:
    """A month's credits, for one organization or for the whole business."""
    return await meter.usage.statement(month, organization_id)


@router.get("/provider-usage/{month}.csv", **CSV_ROUTE)
async def export_provider_usage(meter: Meter, month: Month) -> Response:
    """One line for each model."""
    return await csv_download(f"provider usage {month}", meter.usage.export_provider_usage_csv(month))


@router.get("/provider-usage/{month}")
async def get_provider_usage(meter: Meter, month: Month) -> ProviderUsage:
    """A month's calls, tokens and cost on the platform's keys, with the calls that were paid twice."""
    return await meter.usage.provider_usage(month)
