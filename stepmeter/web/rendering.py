"""Fills the page templates, which escape every value, and formats numbers and dates for them."""

from collections.abc import Sequence
from datetime import UTC, date, datetime
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse

from stepmeter.core.money import money
from stepmeter.core.text import count
from stepmeter.stats import Incident, Interval, Run
from stepmeter.web.paths import organization_page, prefix, with_query

SPANS = {"7d": "7 days", "30d": "30 days", "90d": "90 days", "12m": "12 months"}


def render(request: HTTPConnection, template: str, status: int = 200, /, **values: object) -> HTMLResponse:
    settings = request.app.state.meter.settings
    page = _TEMPLATES.get_template(template).render(root=prefix(request.scope), settings=settings, **values)
    return HTMLResponse(page, status)


def page_of(rows: Sequence[object], size: int, place: object) -> dict[str, object]:
    """For `parts.pager`. `rows` has one more than `size` if there is a next page."""
    return {"rows": rows[:size], "has_more": len(rows) > size, "is_first": place is None}


def bucket_label(start: date, interval: Interval) -> str:
    return f"{start:%b %Y}" if interval == "month" else f"{start.day} {start:%b}"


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


_TEMPLATES = Environment(
    loader=PackageLoader("stepmeter.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(
    number=_number, counted=count, money=money, day=_day, minute=_minute, in_temporal_ui=_in_temporal_ui
)
_TEMPLATES.globals.update(organization_page=organization_page, with_query=with_query)
