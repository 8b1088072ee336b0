"""The ways to read usage back."""

from collections.abc import AsyncIterator
from datetime import date, datetime

from stepmeter.core import checks
from stepmeter.reports import export, statistics
from stepmeter.reports.listings import Listings
from stepmeter.reports.margins import Ranking, margins
from stepmeter.stats import Concern, Interval, Margins, UsageStats


class UsageReports(Listings):
    async def stats_by_period(
        self,
        organization_id: checks.Id,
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
        organization_id = checks.organization_id(organization_id)
        async with self._store.organization(organization_id) as (connection, _):
            selection = await statistics.select(connection, organization_id, days, period_start, period_end)
            return await statistics.stats(connection, selection, interval, by_user)

    async def export_csv(
        self,
        organization_id: checks.Id,
        *,
        days: int | None = None,
        period_start: date | datetime | None = None,
        period_end: date | datetime | None = None,
    ) -> AsyncIterator[str]:
        """The usage behind `stats_by_period` as CSV, in chunks of whole lines. The first is the header."""
        organization_id = checks.organization_id(organization_id)
        async with self._store.organization(organization_id) as (connection, _):
            selection = await statistics.select(connection, organization_id, days, period_start, period_end)
        async for chunk in export.csv_chunks(self._store, selection):
            yield chunk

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
        ranking = Ranking(search, only, offset, limit)
        return await margins(self._store, days, period_start, period_end, interval, ranking)
