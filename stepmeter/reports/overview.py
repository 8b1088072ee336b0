"""One organization's balance and usage as the dashboard shows them, read at one moment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Literal

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.quota import status_of
from stepmeter.accounts.store import Store
from stepmeter.db import analytics, organizations
from stepmeter.db.analytics import Selection
from stepmeter.records import Organization, QuotaStatus, from_row
from stepmeter.reports import date_ranges
from stepmeter.reports.statistics import NO_USAGE, sums_of
from stepmeter.stats import Interval, UsageTotals

Span = Literal["period", "7d", "30d", "90d", "12m"]

LISTED = 6
CHARTED = 4
"""As many as the stylesheet has colours for."""

_FEATURE = ("source", "workflow")
_GROUPINGS = [
    *((), ("provider_type",), ("bucket",), ("bucket", *_FEATURE)),
    *(_FEATURE, ("provider", "model"), ("user_id",)),
]
_MAX_SUMS = 5000
_MAX_DAILY = timedelta(days=100)


@dataclass(frozen=True)
class Share:
    name: str | None
    """None for usage that names no user."""
    kind: str | None
    credits: int
    calls: int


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
class Overview:
    now: datetime
    organization: Organization
    is_subscribed: bool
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


async def overview(store: Store, organization_id: str, span: Span) -> Overview:
    async with store.organization(organization_id) as (connection, organization):
        now, balance, selection = await _select(store, connection, organization_id, span)
        interval: Interval = "day" if selection.end - selection.start <= _MAX_DAILY else "month"
        whole, payers, by_bucket, by_bucket_and_feature, features, models, users = await analytics.sums(
            connection, selection, interval, _GROUPINGS, _MAX_SUMS
        )
    totals = UsageTotals(**sums_of(whole[0])) if whole else NO_USAGE
    by_payer = {row["provider_type"]: UsageTotals(**sums_of(row)) for row in payers}
    buckets = list(date_ranges.bucket_starts(selection.start, selection.end, interval))
    return Overview(
        now=now,
        organization=from_row(Organization, organization),
        is_subscribed=organization["stripe_subscription_id"] is not None,
        status=status_of(store.settings, balance),
        interval=interval,
        buckets=buckets,
        series=_series(buckets, features[:CHARTED], by_bucket_and_feature, by_bucket),
        totals=totals,
        platform=by_payer.get("SYSTEM", NO_USAGE),
        own_keys=by_payer.get("CUSTOM", NO_USAGE),
        features=_breakdown(features, totals, _feature),
        models=_breakdown(models, totals, lambda row: (row["model"], row["provider"])),
        users=_breakdown(users, totals, lambda row: (row["user_id"], None)),
    )


async def selection_of(store: Store, organization_id: str, span: Span) -> Selection:
    """The usage that `overview` covers, for exporting it."""
    async with store.organization(organization_id) as (connection, _):
        return (await _select(store, connection, organization_id, span))[2]


async def _select(
    store: Store, connection: AsyncConnection, organization_id: str, span: Span
) -> tuple[datetime, RowMapping, Selection]:
    now = (await organizations.now(connection)).astimezone(UTC)
    [balance] = await organizations.balances(connection, [organization_id], store.rules)
    selection = Selection(organization_id, *date_ranges.named(now, "1d" if span == "period" else span))
    if span == "period":
        # By id as well as by time: until a late invoice is paid, steps count against the period before.
        period_id = await analytics.period_id(connection, balance) or 0
        end = max(selection.end, balance["ends_at"])
        selection = Selection(organization_id, balance["starts_at"], end, period_id)
    return now, balance, selection


def _feature(row: RowMapping) -> tuple[str, str | None]:
    return (row["workflow"], "workflow") if row["workflow"] else (row["source"], None)


def _breakdown(
    rows: Sequence[RowMapping],
    totals: UsageTotals,
    label: Callable[[RowMapping], tuple[str | None, str | None]],
) -> Breakdown:
    largest = [Share(*label(row), int(row["credits"]), int(row["calls"])) for row in rows[:LISTED]]
    credits = totals.credits - sum(share.credits for share in largest)
    calls = totals.calls - sum(share.calls for share in largest)
    return Breakdown(largest, Share(None, None, credits, calls) if calls else None)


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
