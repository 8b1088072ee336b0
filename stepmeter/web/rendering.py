"""Fills the page templates, which escape every value, and formats numbers and dates for them."""

from collections.abc import Sequence
from datetime import UTC, date, datetime
from functools import cache
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse

from stepmeter.core.money import money
from stepmeter.core.text import count
from stepmeter.core.units import CreditFormat
from stepmeter.reports.balances import needs_listing, source_name
from stepmeter.stats import Incident, Interval, Run
from stepmeter.web.paths import organization_page, prefix, with_query

SPANS = {"7d": "7 days", "30d": "30 days", "90d": "90 days", "12m": "12 months"}


def render(request: HTTPConnection, template: str, status: int = 200, /, **values: object) -> HTMLResponse:
    settings = request.app.state.meter.settings
    page = (
        _templates(settings.credit_format)
        .get_template(template)
        .render(root=prefix(request.scope), settings=settings, **values)
    )
    return HTMLResponse(page, status)


def page_of(rows: Sequence[object], size: int, place: object) -> dict[str, object]:
    """For `parts.pager`. `rows` has one more than `size` if there is a next page."""
    return {"rows": rows[:size], "has_more": len(rows) > size, "is_first": place is None}


def bucket_label(start: date, interval: Interval) -> str:
    return f"{start:%b %Y}" if interval == "month" else f"{start.day} {start:%b}"


def chart_unit(unit: CreditFormat) -> dict[str, object]:
    """What a chart's view of credits needs to draw them as money."""
    return {"currency": unit.currency, "divisor": unit.credits_per_unit} if unit.currency else {}


def _number(value: int | None) -> str:
    return "Unknown" if value is None else f"{value:,}"


def _day(value: date) -> str:
    value = value.astimezone(UTC) if isinstance(value, datetime) else value
    return f"{value.day} {value:%b %Y}"


def _minute(value: datetime) -> str:
    return f"{_day(value)}, {value.astimezone(UTC):%H:%M}"


def _in_temporal_ui(run: Run | Incident, ui_url: str) -> str:
    names = (run.namespace, run.workflow_id, run.run_id)
    namespace, workflow, run_id = (quote(each or "", safe="") for each in names)
    return f"{ui_url.rstrip('/')}/namespaces/{namespace}/workflows/{workflow}/{run_id}/history"


@cache
def _templates(shown: CreditFormat) -> Environment:
    """The filter `credits` gives an amount for a figure, and `in_credits` gives one for a sentence."""
    templates = Environment(
        loader=PackageLoader("stepmeter.web"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number=_number, counted=count, money=money, day=_day, minute=_minute)
    templates.filters.update(
        credits=shown.figure,
        in_credits=shown.amount,
        source_name=source_name,
        needs_listing=needs_listing,
        in_temporal_ui=_in_temporal_ui,
    )
    templates.globals.update(organization_page=organization_page, with_query=with_query, unit=shown)
    return templates
