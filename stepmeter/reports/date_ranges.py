"""Turns a number of days, or dates, into the span of time that statistics cover."""

import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta
from typing import get_args

from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.stats import Interval

DEFAULT_DAYS = 30
MAX_DAYS = 36_500

_DAY = timedelta(days=1)
_MONTH = re.compile(r"[1-9][0-9]{3}-(0[1-9]|1[0-2])")


def resolve(
    now: datetime, days: int | None, period_start: date | None, period_end: date | None
) -> tuple[datetime, datetime]:
    """The first moment of the span, and the first after it."""
    if None not in (days, period_start, period_end):
        raise InvalidRequest("Give at most two of `days`, `period_start` and `period_end`.")
    length = _DAY * checks.whole_number("days", DEFAULT_DAYS if days is None else days, 1, MAX_DAYS)
    start = None if period_start is None else _moment("period_start", period_start)
    if period_end is not None:
        end = _moment("period_end", period_end)
        if not isinstance(period_end, datetime):
            end += _DAY
    elif start is not None and days is not None:
        end = start + length
    else:
        end = _moment("now", now.astimezone(UTC).date()) + _DAY
    start = start or end - length
    if start >= end:
        raise InvalidRequest("`period_start` must come before `period_end`, which is today unless given.")
    if end - start > MAX_DAYS * _DAY:
        raise InvalidRequest(f"`period_start` and `period_end` can be at most {MAX_DAYS:,} days apart.")
    return start, end


def if_given(
    now: datetime, days: int | None, period_start: date | None, period_end: date | None
) -> tuple[datetime, datetime] | tuple[None, None]:
    """As `resolve`, for a list that has no bounds unless it is given some."""
    if days is None and period_start is None and period_end is None:
        return None, None
    return resolve(now, days, period_start, period_end)


def open_ended(period_start: date | None, period_end: date | None) -> tuple[datetime | None, datetime | None]:
    """The bounds that are given, for a list that needs neither. An end that is a date is included."""
    start = None if period_start is None else _moment("period_start", period_start)
    end = None if period_end is None else _moment("period_end", period_end)
    if end is not None and not isinstance(period_end, datetime):
        end += _DAY
    if start and end and start >= end:
        raise InvalidRequest("`period_start` must come before `period_end`.")
    return start, end


def month(now: datetime, value: str) -> date:
    """The first day of a UTC month that has begun."""
    if not (isinstance(value, str) and _MONTH.fullmatch(value)):
        given = quoted(value) if isinstance(value, str) else type(value).__name__
        raise InvalidRequest(f'`month` must be a year and a month, such as "2027-01", not {given}.')
    first_day, today = date.fromisoformat(f"{value}-01"), now.astimezone(UTC).date()
    if first_day > today:
        raise InvalidRequest(f"The month {value} has not begun. In UTC, the present month is {today:%Y-%m}.")
    return first_day


def named(now: datetime, span: str) -> tuple[datetime, datetime]:
    """One of the dashboard's spans, up to today at most: "7d", "30d", "90d", "12m" or a month, "2027-01"."""
    if span in ("7d", "30d", "90d"):
        return resolve(now, int(span.removesuffix("d")), None, None)
    if span == "12m":
        return resolve(now, None, recent_months(now)[-1], None)
    if not _MONTH.fullmatch(span):
        raise InvalidRequest(
            f"{quoted(span)} is not a span of time. Use 7d, 30d, 90d, 12m, or a month such as 2027-01."
        )
    first_day = month(now, span)
    last_day = (first_day + 31 * _DAY).replace(day=1) - _DAY
    if first_day.year < 1970:
        raise InvalidRequest(f"The month {span} is too long ago.")
    return resolve(now, None, first_day, min(last_day, now.astimezone(UTC).date()))


def recent_months(now: datetime) -> list[date]:
    """The first days of the present UTC month and of the eleven before it, newest first."""
    today = now.astimezone(UTC)
    months = (divmod(today.year * 12 + today.month - 1 - back, 12) for back in range(12))
    return [date(year, month + 1, 1) for year, month in months]


def interval(value: Interval) -> Interval:
    if value not in get_args(Interval):
        raise InvalidRequest('`interval` must be "day", "week" or "month".')
    return value


def bucket_starts(start: datetime, end: datetime, interval: Interval) -> Iterator[date]:
    """The first day of every day, week or month that the span touches."""
    first, last = start.astimezone(UTC).date(), (end.astimezone(UTC) - timedelta.resolution).date()
    day = {"day": first, "week": first - first.weekday() * _DAY, "month": first.replace(day=1)}[interval]
    while day <= last:
        yield day
        if interval == "month":
            day = (day + 31 * _DAY).replace(day=1)
        else:
            day += 7 * _DAY if interval == "week" else _DAY


def _moment(what: str, value: date) -> datetime:
    if not isinstance(value, date):
        raise InvalidRequest(f"`{what}` must be a date or a datetime, not {type(value).__name__}.")
    moment = value if isinstance(value, datetime) else datetime.combine(value, time(), UTC)
    return checks.moment(what, moment).astimezone(UTC)
