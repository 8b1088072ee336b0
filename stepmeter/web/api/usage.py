"""Routes for usage statistics and their export."""

from datetime import date, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Response
from starlette.responses import StreamingResponse

from stepmeter.core.errors import InvalidRequest
from stepmeter.stats import Interval, UsageStats
from stepmeter.web.context import Meter
from stepmeter.web.downloads import csv_download
from stepmeter.web.paths import OrganizationId

router = APIRouter(prefix="/organizations/{organization}", tags=["Usage"])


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
    try:
        if "T" not in text:
            return date.fromisoformat(text)
        # A "+" that was not percent-encoded arrives as a space.
        moment = datetime.fromisoformat(text.replace(" ", "+"))
        if moment.tzinfo is not None:
            return moment
    except ValueError:
        pass
    raise InvalidRequest(
        f"`{name}` must be a date or a time with its zone: 2027-01-31 or 2027-01-31T09:00:00Z."
    )


Span = Annotated[dict[str, Any], Depends(_span)]


@router.get("/usage")
async def get_usage(
    meter: Meter, id: OrganizationId, span: Span, interval: Interval = "day", by_user: bool = False
) -> UsageStats:
    """Usage by day, week or month, and in total, with the steps that are not yet committed."""
    return await meter.usage.stats_by_period(id, **span, interval=interval, by_user=by_user)


@router.get("/usage.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}})
async def export_usage(meter: Meter, id: OrganizationId, span: Span) -> Response:
    """One line for each usage row, streamed."""
    return await csv_download(id, meter.usage.export_csv(id, **span))
