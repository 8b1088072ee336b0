"""Usage statistics by day, week or month."""

from collections import defaultdict
from dataclasses import fields
from datetime import date
from decimal import Decimal
from typing import Any

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.errors import InvalidRequest
from stepmeter.db import analytics, organizations
from stepmeter.db.analytics import Selection
from stepmeter.reports import date_ranges
from stepmeter.stats import Interval, UsageBucket, UsageGroup, UsageStats, UsageTotals

MAX_GROUPS = 200_000

_LABELS = ("provider", "model", "model_type", "provider_type", "source", "source_id")
_COUNTS = [each.name for each in fields(UsageTotals) if each.name != "cost"]

NO_USAGE = UsageTotals(cost=Decimal(0), **dict.fromkeys(_COUNTS, 0))


def sums_of(row: RowMapping) -> dict[str, Any]:
    """The fields of `UsageTotals`. PostgreSQL sums whole numbers into decimals."""
    return {"cost": row["cost"]} | {name: None if (n := row[name]) is None else int(n) for name in _COUNTS}


async def select(
    connection: AsyncConnection,
    organization_id: str,
    days: int | None,
    period_start: date | None,
    period_end: date | None,
) -> Selection:
    now = await organizations.now(connection)
    return Selection(organization_id, *date_ranges.resolve(now, days, period_start, period_end))


async def stats(
    connection: AsyncConnection,
    selection: Selection,
    interval: Interval,
    by_user: bool,
    by_team: bool = False,
) -> UsageStats:
    date_ranges.interval(interval)
    labels = (*_LABELS, *["user_id"] * by_user, *["team"] * by_team)
    groupings = [("bucket", *labels), labels, ("bucket",), ()]
    finest, groups, buckets, whole = await analytics.sums(
        connection, selection, interval, groupings, MAX_GROUPS + 1
    )
    if len(finest) > MAX_GROUPS:
        raise InvalidRequest(
            f"These statistics have more than {MAX_GROUPS:,} groups. Ask for fewer days or a longer "
            "interval, or export the usage as CSV."
        )

    def group(row: RowMapping) -> UsageGroup:
        return UsageGroup(**{"user_id": None, **sums_of(row), **{name: row[name] for name in labels}})

    totals = {row["bucket"]: UsageTotals(**sums_of(row)) for row in buckets}
    groups_in: dict[date, list[UsageGroup]] = defaultdict(list)
    for row in finest:
        groups_in[row["bucket"]].append(group(row))
    return UsageStats(
        organization_id=selection.organization_id,
        period_start=selection.start,
        period_end=selection.end,
        interval=interval,
        totals=UsageTotals(**sums_of(whole[0])) if whole else NO_USAGE,
        groups=[group(row) for row in groups],
        buckets=[
            UsageBucket(start=start, totals=totals.get(start, NO_USAGE), groups=groups_in[start])
            for start in date_ranges.bucket_starts(selection.start, selection.end, interval)
        ],
    )
