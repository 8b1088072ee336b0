"""Fills the page templates, which escape every value, and formats numbers and dates for them."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import cache
from operator import attrgetter
from typing import TypeVar
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse

from stepmeter.core.money import CreditFormat, money, places_of
from stepmeter.core.text import count
from stepmeter.reports import date_ranges
from stepmeter.reports.balances import needs_listing, source_name
from stepmeter.stats import BookEntry, Incident, Interval, Run
from stepmeter.web import links
from stepmeter.web.customer_wording import change_in_words, grant_origin, stop_in_words
from stepmeter.web.forms import Fields
from stepmeter.web.paths import cookie_options, organization_page, prefix, with_query

T = TypeVar("T")

NOTICE_COOKIE = "stepmeter_notice"
PAGE_ROWS = 50

_PROOF_LASTS = timedelta(hours=12)


def render(request: HTTPConnection, template: str, status: int = 200, /, **values: object) -> HTMLResponse:
    """Every page also gets what its forms need, and the outcome of the form that was just sent."""
    settings, state = request.app.state.meter.settings, request.state
    sent: Fields = getattr(state, "sent", None) or Fields()
    notice, writer = getattr(state, "notice", None), getattr(state, "writer", None)
    page = (
        _templates(settings.credit_format)
        .get_template(template)
        .render(
            root=prefix(request.scope),
            settings=settings,
            # A reader who may change nothing gets no proof, and so no operator's forms.
            proof=writer and links.sign(settings, "form", writer, _PROOF_LASTS, True),
            once=secrets.token_urlsafe(12),
            sent=sent,
            notice=notice,
            **values,
        )
    )
    response = HTMLResponse(page, 422 if sent.problems else status)
    if notice:
        response.delete_cookie(NOTICE_COOKIE, **cookie_options(request))
    return response


def page_of(
    rows: Sequence[T], size: int, place: object, place_of: Callable[[T], object] = attrgetter("id")
) -> dict[str, object]:
    """For `parts.pager`. `rows` has one more than `size` if there is a next page."""
    after = place_of(rows[size - 1]) if len(rows) > size else None
    return {"rows": rows[:size], "next": after, "is_first": place is None}


def bucket_label(start: date, interval: Interval) -> str:
    return f"{start:%b %Y}" if interval == "month" else f"{start.day} {start:%b}"


def month_names(first_days: Iterable[date]) -> dict[str, str]:
    """Such as `{"2027-01": "January 2027"}`, newest first."""
    return {f"{day:%Y-%m}": f"{day:%B %Y}" for day in sorted(first_days, reverse=True)}


def chart_unit(unit: CreditFormat) -> dict[str, object]:
    """What a chart's view of credits needs to draw them as money."""
    return {"currency": unit.currency, "divisor": unit.credits_per_unit} if unit.currency else {}


def _number(value: int | None) -> str:
    return "Unknown" if value is None else f"{value:,}"


def _exact_money(amount: Decimal, currency: str) -> str:
    """Such as "$0.01" or "$0.00125", for a price that is to be multiplied."""
    return money(amount, currency, max(places_of(currency), -int(amount.normalize().as_tuple().exponent)))


def _day(value: date) -> str:
    value = value.astimezone(UTC) if isinstance(value, datetime) else value
    return f"{value.day} {value:%b %Y}"


def _last_day(end: datetime) -> str:
    """The last day of a span, given the first moment after it."""
    return _day(end - timedelta.resolution)


def _minute(value: datetime) -> str:
    return f"{_day(value)}, {value.astimezone(UTC):%H:%M}"


def _run_page(of: Run | Incident | BookEntry) -> str:
    return with_query("/run", workflow_id=of.workflow_id, run_id=of.run_id)


def _in_temporal_ui(run: Run, ui_url: str) -> str:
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
        exact_money=_exact_money,
        change_in_words=change_in_words,
        stop_in_words=stop_in_words,
        grant_origin=grant_origin,
        last_day=_last_day,
        months=lambda now: month_names(date_ranges.recent_months(now)),
        in_temporal_ui=_in_temporal_ui,
    )
    templates.globals.update(
        organization_page=organization_page, run_page=_run_page, with_query=with_query, unit=shown
    )
    return templates
