"""Routes for usage statistics, margins, runs, refunds and incidents."""

import re
from contextlib import suppress
from datetime import date
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Response
from pydantic import StrictInt

from stepmeter.core import reading
from stepmeter.core.errors import InvalidRequest
from stepmeter.records import Refund
from stepmeter.stats import Concern, Incident, Interval, Margins, Run, UsageStats
from stepmeter.web.api.body import Body
from stepmeter.web.api.paging import Page, Paging
from stepmeter.web.context import Meter
from stepmeter.web.downloads import CSV_ROUTE, csv_download
from stepmeter.web.paths import OrganizationId

router = APIRouter(tags=["Usage"])


async def _span(
    days: Annotated[int | None, Query(description="UTC days, today included. 30 by default.")] = None,
    period_start: Annotated[str | None, Query(description="A date, or a time with its zone.")] = None,
    period_end: Annotated[str | None, Query(description="A date is included; a time is not.")] = None,
) -> dict[str, Any]:
    return {
        "days": days,
        "period_start": _date_or_time("period_start", period_start),
        "period_end": _date_or_time("period_end", period_end),
    }


def _date_or_time(name: str, text: str | None) -> date | None:
    if text is None:
        return None
    # A "+" that was not percent-encoded arrives as a space.
    text = re.sub(r"(:\d\d[\d.]*) (\d\d(:?\d\d)?)$", r"\1+\2", text.strip())
    with suppress(InvalidRequest):
        return reading.day_or_moment(text, needs_zone=True)
    raise InvalidRequest(
        f"`{name}` must be a date or a time with its zone: 2027-01-31 or 2027-01-31T09:00:00Z."
    )


Span = Annotated[dict[str, Any], Depends(_span)]


@router.get("/organizations/{organization}/usage")
async def get_usage(
    meter: Meter,
    id: OrganizationId,
    span: Span,
    interval: Interval = "day",
    by_user: bool = False,
    by_team: bool = False,
) -> UsageStats:
    """Usage by day, week or month, and in total, with the steps that are not yet committed."""
    return await meter.usage.stats_by_period(id, **span, interval=interval, by_user=by_user, by_team=by_team)


@router.get("/organizations/{organization}/usage.csv", **CSV_ROUTE)
async def export_usage(
    meter: Meter, id: OrganizationId, span: Span, user_id: str | None = None, team: str | None = None
) -> Response:
    """One line for each usage row, streamed."""
    return await csv_download(f"usage {id}", meter.usage.export_csv(id, **span, user_id=user_id, team=team))


class NewRefund(Body):
    workflow_id: str | None = None
    """Every run with this id is refunded, with its children if it is the outermost workflow."""
    run_id: str | None = None
    """Narrows the refund to one run of the workflow."""
    idempotency_key: str | StrictInt | None = None
    """Names a charge that was made outside workflows, in place of `workflow_id`."""
    reason: str | None = None
    """Kept in the refund's entries."""


@router.post("/organizations/{organization}/refunds")
async def create_refund(meter: Meter, id: OrganizationId, body: NewRefund) -> Refund:
    """Gives back what a workflow has been charged so far. A repeat covers only what is new."""
    return await meter.usage.refund(id, **dict(body))


@router.get("/margins")
async def get_margins(
    meter: Meter,
    span: Span,
    interval: Interval = "day",
    search: str = "",
    only: Concern | None = None,
    offset: int = 0,
    limit: int = 50,
) -> Margins:
    """Cost, revenue and margin over all organizations. The last four fields choose which are listed."""
    return await meter.usage.margins(
        **span, interval=interval, search=search, only=only, offset=offset, limit=limit
    )


@router.get("/runs")
async def list_runs(
    meter: Meter,
    span: Span,
    search: Annotated[str | None, Query(description="A workflow id, or part of a recent one.")] = None,
    organization_id: str | None = None,
    limit: int = 100,
) -> Page[Run]:
    """The newest, on one page. Without `days` or a date, it looks at every run that is kept."""
    return Page(
        items=await meter.usage.runs(search, organization_id=organization_id, **span, limit=limit),
        next_cursor=None,
    )


@router.get("/incidents")
async def list_incidents(
    meter: Meter,
    paging: Paging,
    organization_id: str | None = None,
    user_id: str | None = None,
    workflow_id: str | None = None,
) -> Page[Incident]:
    """Refusals and provider failures, newest first."""
    found = await meter.usage.incidents(
        organization_id,
        user_id=user_id,
        workflow_id=workflow_id,
        before=paging.place(int),
        limit=paging.wanted,
    )
    return paging.page(found, lambda incident: incident.id)
