"""Fills the page templates, which escape every value, and formats numbers and dates for them."""

from datetime import UTC, date, datetime
from decimal import Decimal

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse

from stepmeter.core.text import count
from stepmeter.web.paths import organization_page, prefix, with_query


def render(request: HTTPConnection, template: str, status: int = 200, /, **values: object) -> HTMLResponse:
    page = _TEMPLATES.get_template(template).render(root=prefix(request.scope), **values)
    return HTMLResponse(page, status)


def _number(value: int | None) -> str:
    return "Unknown" if value is None else f"{value:,}"


def _usd(value: Decimal | None) -> str:
    if value is None:
        return "Unknown"
    if 0 < value < Decimal("0.0001"):
        return "< $0.0001"
    return f"${value:,.4f}" if 0 < value < Decimal("0.1") else f"${value:,.2f}"


def _day(value: date) -> str:
    value = value.astimezone(UTC) if isinstance(value, datetime) else value
    return f"{value.day} {value:%b %Y}"


def _minute(value: datetime) -> str:
    return f"{_day(value)}, {value.astimezone(UTC):%H:%M}"


_TEMPLATES = Environment(
    loader=PackageLoader("stepmeter.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(number=_number, counted=count, usd=_usd, day=_day, minute=_minute)
_TEMPLATES.globals.update(organization_page=organization_page, with_query=with_query)
