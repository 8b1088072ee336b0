"""Monthly windows in Unix seconds. They agree with `stepmeter.monthly_window` in the database."""

from calendar import monthrange
from datetime import UTC, datetime
from functools import lru_cache


def as_time(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


@lru_cache  # Each line of each invoice asks for its window several times.
def window(anchor: int, moment: int) -> tuple[int, int]:
    """Returns the start and end of the monthly window that holds a moment."""
    origin, target = as_time(anchor), as_time(moment)
    months = 12 * (target.year - origin.year) + target.month - origin.month
    if months_after(anchor, months) > moment:
        months -= 1
    return months_after(anchor, months), months_after(anchor, months + 1)


@lru_cache
def months_after(anchor: int, months: int) -> int:
    """Adds months to an anchor. 31 January plus one month is the last day of February."""
    origin = as_time(anchor)
    year, month = divmod(12 * origin.year + origin.month - 1 + months, 12)
    day = min(origin.day, monthrange(year, month + 1)[1])
    return int(origin.replace(year=year, month=month + 1, day=day).timestamp())
