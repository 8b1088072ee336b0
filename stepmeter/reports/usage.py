"""The ways to read an organization's usage back."""

from collections.abc import AsyncIterator
from datetime import date, datetime

from stepmeter.accounts.store import Store
from stepmeter.reports import export, statistics
from stepmeter.stats import Interval, UsageStats


class UsageReports:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def stats_by_period(
        self,
        organization_id: str,
        *,
        days: int | None = None,
        period_start: date | datetime | None = None,
        period_end: date | datetime | None = None,
        interval: Interval = "day",
        by_user: bool = False,
    ) -> UsageStats:
        """Usage by UTC day, week or month, and in total, with the steps that are not yet committed.

        It covers the last 30 days, today included, unless one or two of `days`, `period_start` and
        `period_end` say otherwise. A `period_end` that is a date is included; a datetime is not.
        """
        async with self._store.organization(organization_id) as (connection, _):
            selection = await statistics.select(connection, organization_id, days, period_start, period_end)
            return await statistics.stats(connection, selection, interval, by_user)

    async def export_csv(
        self,
        organization_id: str,
        *,
        days: int | None = None,
        period_start: date | datetime | None = None,
        period_end: date | datetime | None = None,
    ) -> AsyncIterator[str]:
        """The usage behind `stats_by_period` as CSV, in chunks of whole lines. The first is the header."""
        async with self._store.organization(organization_id) as (connection, _):
            selection = await statistics.select(connection, organization_id, days, period_start, period_end)
        async for chunk in export.csv_chunks(self._store, selection):
            yield chunk
