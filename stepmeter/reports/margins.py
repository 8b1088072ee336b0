"""Cost, revenue and margin over all organizations."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time
from decimal import Decimal
from typing import Any, get_args

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.money import from_minor_units
from stepmeter.db import organizations
from stepmeter.db.analytics_margins import Gap, Span
from stepmeter.records import QuotaStatus
from stepmeter.reports import date_ranges, listings
from stepmeter.reports.overview import Overview
from stepmeter.stats import Concern, Interval, Margin, MarginBucket, MarginGroup, Margins, OrganizationMargin


@dataclass
class _Sums:
    calls: int = 0
    unpriced_calls: int = 0
    estimated_calls: int = 0
    credits: int = 0
    cost: Decimal = Decimal(0)
    revenue: defaultdict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))
    has_unknown_revenue: bool = False

    def add_usage(self, row: Mapping[Any, Any]) -> None:
        self.calls += int(row["calls"] or 0)
        self.unpriced_calls += int(row["unpriced_calls"] or 0)
        self.estimated_calls += int(row["estimated_calls"] or 0)
        self.credits += int(row["credits"] or 0)
        self.cost += row["cost_usd"] or 0

    def add_revenue(self, of: "_Sums", share: Decimal = Decimal(1)) -> None:
        self.has_unknown_revenue |= of.has_unknown_revenue
        for currency, amount in of.revenue.items():
            self.revenue[currency] += amount * share

    def figures(self) -> dict[str, Any]:
        """The fields of a `Margin`."""
        revenue = {name: kept for name, amount in sorted(self.revenue.items()) if (kept := round(amount, 4))}
        is_known = not (self.unpriced_calls or self.has_unknown_revenue or revenue.keys() - {"usd"})
        return vars(self) | {
            "cost": None if 0 < self.calls == self.unpriced_calls else self.cost,
            "revenue": revenue,
            "margin": revenue.get("usd", 0) - self.cost if is_known else None,
        }


class MarginReports:
    _store: Store

    async def margins(
        self,
        *,
        days: int | None = None,
        period_start: date | None = None,
        period_end: date | None = None,
        interval: Interval = "day",
        search: str = "",
        only: Concern | None = None,
        offset: int = 0,
        limit: int = 50,
    ) -> Margins:
        """Cost, revenue and margin over all organizations, for whole UTC days.

        `search`, `only`, `offset` and `limit` choose the organizations to list, and change no other figure.
        """
        if only not in (None, *get_args(Concern)):
            raise InvalidRequest('`only` must be "losing" or "nearly_exhausted".')
        search = (checks.optional_label("search", search) or "").strip()
        offset, limit = checks.whole_number("offset", offset), checks.page_size(limit)
        interval, store = date_ranges.interval(interval), self._store
        async with store.database.transaction(snapshot=True) as connection:
            now = await organizations.now(connection)
            start, end = date_ranges.resolve(now, days, period_start, period_end)
            if start.time() != time() or end.time() != time():
                raise InvalidRequest(
                    "Margins are kept by UTC day. Give `period_start` and `period_end` as dates."
                )
            span = await Span.of(connection, start, end, now, store.settings.self_hosted)
            rows, gaps = await span.ranking(store.rules, search, only, offset, limit)
            statuses = await listings.statuses(connection, store, [row["id"] for row in rows])
            usage, changes = await span.usage(), await span.revenue_changes()
            gaps += await span.gaps_of_deleted()
        ranked = [_ranked(row, statuses[row["id"]]) for row in rows]
        return _added_up(start, end, interval, usage, changes, gaps, ranked)


async def margin_of(store: Store, usage: Overview) -> OrganizationMargin:
    """One organization's margin, for the very calls and time that an overview covers."""
    async with store.organization(usage.organization.id) as (connection, organization):
        span = await Span.of(connection, usage.start, usage.end, usage.now, store.settings.self_hosted)
        row = await span.standing(store.rules, organization["id"])
    return _ranked({**row, **vars(usage.platform), "cost_usd": usage.platform.cost}, usage.status)


def _added_up(
    start: datetime,
    end: datetime,
    interval: Interval,
    usage: Sequence[RowMapping],
    changes: Sequence[RowMapping],
    gaps: list[Gap],
    ranked: list[OrganizationMargin],
) -> Margins:
    starts = list(date_ranges.bucket_starts(start, end, interval))
    totals, buckets, plans = _Sums(), [_Sums() for _ in starts], defaultdict[str | None, _Sums](_Sums)

    def place(day: date) -> int:
        return bisect_right(starts, day) - 1

    for row in usage:
        if row["by"] == "day":
            totals.add_usage(row)
            buckets[place(row["day"])].add_usage(row)
        elif row["by"] == "model":
            plans[row["plan"]].add_usage(row)
    for plan, currency, day, amount in _daily_revenue(changes, start, end):
        for sums in (totals, plans[plan], buckets[place(day)]):
            sums.revenue[currency] += amount
    for gap in gaps:
        first, last = (place(edge.astimezone(UTC).date()) for edge in (gap.since, gap.until))
        for sums in (totals, plans[gap.plan], *buckets[first : last + 1]):
            sums.has_unknown_revenue = True
    return Margins(
        period_start=start,
        period_end=end,
        interval=interval,
        totals=Margin(**totals.figures()),
        buckets=[
            MarginBucket(start=day, **sums.figures()) for day, sums in zip(starts, buckets, strict=True)
        ],
        plans=_groups(plans),
        models=_shared_out([row for row in usage if row["by"] == "model"], plans),
        features=_shared_out([row for row in usage if row["by"] == "feature"], plans),
        organizations=ranked,
    )


def _daily_revenue(
    changes: Sequence[RowMapping], start: datetime, end: datetime
) -> Iterator[tuple[str, str, date, Decimal]]:
    series: defaultdict[tuple[str, str], dict[date, RowMapping]] = defaultdict(dict)
    for row in changes:
        series[row["plan"], row["currency"]][row["day"]] = row
    for (plan, currency), by_day in series.items():
        rate = Decimal(0)
        for day in date_ranges.bucket_starts(start, end, "day"):
            change = by_day.get(day, {"amount": 0, "rate": 0})
            yield plan, currency, day, from_minor_units(86_400 * rate + change["amount"], currency)
            rate += change["rate"]


def _shared_out(usage: Sequence[RowMapping], plans: dict[str | None, _Sums]) -> list[MarginGroup]:
    """Nobody pays for a model or a feature, so a plan's revenue is shared out by that plan's credits."""
    groups = defaultdict[str | None, _Sums](_Sums)
    for row in usage:
        groups[row["name"]].add_usage(row)
        if row["credits"]:
            groups[row["name"]].add_revenue(plans[row["plan"]], row["credits"] / plans[row["plan"]].credits)
    for plan in plans.values():
        if not plan.credits:
            groups[None].add_revenue(plan)
    return _groups(groups)


def _groups(sums: dict[str | None, _Sums]) -> list[MarginGroup]:
    groups = [MarginGroup(name=name, **each.figures()) for name, each in sums.items()]
    return sorted(
        (each for each in groups if each.calls or each.revenue or each.has_unknown_revenue),
        key=lambda each: (each.name is None, -(each.cost or 0), -each.credits, each.name),
    )


def _ranked(row: Mapping[Any, Any], status: QuotaStatus) -> OrganizationMargin:
    sums, paid_ahead = _Sums(has_unknown_revenue=row["has_unknown_revenue"]), {}
    sums.add_usage(row)
    revenue = (row[name] or () for name in ("currencies", "amounts", "amounts_ahead"))
    for currency, amount, ahead in zip(*revenue, strict=True):
        sums.revenue[currency] = from_minor_units(amount, currency)
        if ahead:
            paid_ahead[currency] = from_minor_units(ahead, currency)
    return OrganizationMargin(
        organization_id=row["id"],
        plan=status.plan,
        remaining=status.remaining,
        is_losing=row["is_short"] and not row["has_unknown_revenue"],
        may_be_losing=row["is_short"] and row["has_unknown_revenue"],
        paid_ahead=paid_ahead,
        **{name: row[name] for name in ("name", "stripe_customer_id", "is_nearly_exhausted")},
        **sums.figures(),
    )
