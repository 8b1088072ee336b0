"""One organization's balance and usage as the dashboard shows them, read at one moment."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.quota import status_of
from stepmeter.accounts.store import Store
from stepmeter.core.errors import InvalidRequest
from stepmeter.db import analytics, organizations
from stepmeter.db.analytics import Selection
from stepmeter.records import Organization, QuotaStatus, from_row
from stepmeter.reports import date_ranges
from stepmeter.reports.statistics import NO_USAGE, sums_of
from stepmeter.stats import Interval, UsageTotals

LISTED = 6
CHARTED = 4
"""As many as the stylesheet has colours for."""

_FEATURE = ("source", "workflow")
_MODEL = ("provider", "model")
_GROUPINGS = [
    *((), ("provider_type",), ("bucket",), ("bucket", *_FEATURE)),
    *(_FEATURE, _MODEL, ("user_id",), ("team",), (*_FEATURE, *_MODEL)),
]
_EARLIER_PERIOD = re.compile(r"period-([0-9]{1,18})")
_LISTED_PERIODS = 13
_MAX_SUMS = 5000
_MAX_DAILY = timedelta(days=100)


@dataclass(frozen=True)
class Share:
    name: str | None
    """None for usage that names no user, or no team."""
    kind: str | None
    credits: int
    calls: int
    cost: Decimal | None
    """On the platform's keys. None if no call's is known."""


@dataclass(frozen=True)
class Breakdown:
    largest: list[Share]
    rest: Share | None


@dataclass(frozen=True)
class Series:
    """One feature's usage in each bucket."""

    name: str | None
    """None for all the features that have no series of their own."""
    credits: list[int]
    calls: list[int]


@dataclass(frozen=True)
class EarlierPeriod:
    span: str
    """What to ask `overview` for."""
    starts_at: datetime
    ends_at: datetime


@dataclass(frozen=True)
class Overview:
    now: datetime
    start: datetime
    end: datetime
    """The first moment after the span."""
    earlier_periods: list[EarlierPeriod]
    organization: Organization
    is_subscribed: bool
    has_own_limit: bool
    """Whether the allowance was set by hand, in place of the plan's."""
    status: QuotaStatus
    interval: Interval
    buckets: list[date]
    series: list[Series]
    totals: UsageTotals
    platform: UsageTotals
    own_keys: UsageTotals
    features: Breakdown
    models: Breakdown
    users: Breakdown
    teams: Breakdown
    features_and_models: Breakdown
    """Each share is one model in one feature."""


async def overview(store: Store, organization_id: str, span: str, *, by_cost: bool = False) -> Overview:
    """`span` is "period", an earlier period's, or one for `date_ranges.named`.

    The breakdowns put the most credits first, or with `by_cost` the highest cost.
    """
    async with store.organization(organization_id) as (connection, organization):
        now, balance, selection, end = await _select(store, connection, organization_id, span)
        start = selection.start
        interval: Interval = "day" if end - start <= _MAX_DAILY else "month"
        whole, payers, by_bucket, by_bucket_and_feature, *groups = await analytics.sums(
            connection, selection, interval, _GROUPINGS, _MAX_SUMS, by_cost=by_cost
        )
        periods = await analytics.periods(connection, organization_id, _LISTED_PERIODS)
    features, models, users, teams, pairs = groups
    totals = UsageTotals(**sums_of(whole[0])) if whole else NO_USAGE
    everything = _share(whole[0], None, None) if whole else Share(None, None, 0, 0, None)
    by_payer = {row["provider_type"]: UsageTotals(**sums_of(row)) for row in payers}
    # A period also pays for the steps that ran after its end, while the next was not yet paid for.
    days = {*date_ranges.bucket_starts(start, end, interval), *(row["bucket"] for row in by_bucket)}
    buckets = sorted(days)
    return Overview(
        now=now,
        start=start,
        end=end,
        earlier_periods=[
            EarlierPeriod(f"period-{row['id']}", row["starts_at"], row["ends_at"])
            for row in periods
            if row["starts_at"] < balance["starts_at"]
        ],
        organization=from_row(Organization, organization),
        is_subscribed=organization["stripe_subscription_id"] is not None,
        has_own_limit=organization["custom_limit"],
        status=status_of(store.settings, balance),
        interval=interval,
        buckets=buckets,
        series=_series(buckets, features[:CHARTED], by_bucket_and_feature, by_bucket),
        totals=totals,
        platform=by_payer.get("SYSTEM", NO_USAGE),
        own_keys=by_payer.get("CUSTOM", NO_USAGE),
        features=_breakdown(features, everything, _feature),
        models=_breakdown(models, everything, lambda row: (row["model"], row["provider"])),
        users=_breakdown(users, everything, lambda row: (row["user_id"], None)),
        teams=_breakdown(teams, everything, lambda row: (row["team"], None)),
        features_and_models=_breakdown(
            pairs, everything, lambda row: (_feature(row)[0], f"{row['provider']}:{row['model']}")
        ),
    )


async def selection_of(store: Store, organization_id: str, span: str) -> Selection:
    """The usage that `overview` covers, for exporting it."""
    async with store.organization(organization_id) as (connection, _):
        return (await _select(store, connection, organization_id, span))[2]


async def _select(
    store: Store, connection: AsyncConnection, organization_id: str, span: str
) -> tuple[datetime, RowMapping, Selection, datetime]:
    """Returns the time, the balance, the span's usage and the span's end."""
    now = (await organizations.now(connection)).astimezone(UTC)
    [balance] = await organizations.balances(connection, [organization_id], store.rules)
    _, tomorrow = date_ranges.resolve(now, 1, None, None)
    # A period is chosen by its id: until a late invoice is paid, steps count against the period before.
    if span == "period":
        period_id = await analytics.period_id(connection, balance) or 0
        end = max(tomorrow, balance["ends_at"])
        return now, balance, Selection(organization_id, balance["starts_at"], end, period_id), end
    if named := _EARLIER_PERIOD.fullmatch(span):
        for row in await analytics.periods(connection, organization_id, 1, int(named[1])):
            selection = Selection(organization_id, row["starts_at"], tomorrow, row["id"])
            return now, balance, selection, row["ends_at"]
        raise InvalidRequest("This organization has no such billing period.")
    selection = Selection(organization_id, *date_ranges.named(now, span))
    return now, balance, selection, selection.end


def _feature(row: RowMapping) -> tuple[str, str | None]:
    return (row["workflow"], "workflow") if row["workflow"] else (row["source"], None)


def _share(row: RowMapping, name: str | None, kind: str | None) -> Share:
    return Share(name, kind, int(row["credits"]), int(row["calls"]), row["platform_cost"])


def _breakdown(
    rows: Sequence[RowMapping], whole: Share, label: Callable[[RowMapping], tuple[str | None, str | None]]
) -> Breakdown:
    largest = [_share(row, *label(row)) for row in rows[:LISTED]]
    credits = whole.credits - sum(share.credits for share in largest)
    calls = whole.calls - sum(share.calls for share in largest)
    cost = whole.cost and whole.cost - sum(share.cost or 0 for share in largest)
    return Breakdown(largest, Share(None, None, credits, calls, cost) if calls else None)


def _series(
    buckets: list[date],
    charted: Sequence[RowMapping],
    by_bucket_and_feature: Sequence[RowMapping],
    by_bucket: Sequence[RowMapping],
) -> list[Series]:
    def series(name: str | None, rows: Sequence[RowMapping]) -> Series:
        found = {row["bucket"]: row for row in rows}
        credits, calls = (
            [int(found[day][measure]) if day in found else 0 for day in buckets]
            for measure in ("credits", "calls")
        )
        return Series(name, credits, calls)

    named = [
        series(feature[0], [row for row in by_bucket_and_feature if _feature(row) == feature])
        for feature in map(_feature, charted)
    ]
    rest = series(None, by_bucket)
    for each in named:
        for place in range(len(buckets)):
            rest.credits[place] -= each.credits[place]
            rest.calls[place] -= each.calls[place]
    return [*named, rest] if any(rest.calls) else named
