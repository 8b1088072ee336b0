"""The ways to read usage back."""

from collections.abc import AsyncIterator
from dataclasses import replace
from datetime import date, datetime

from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.reports import export, statistics
from stepmeter.reports.entries import Explanations
from stepmeter.reports.listings import Listings
from stepmeter.reports.margins import MarginReports
from stepmeter.reports.month_end import MonthEndReports
from stepmeter.stats import Interval, UsageStats


class UsageReports(Listings, MarginReports, Explanations, MonthEndReports):
    async def stats_by_period(
        self,
        organization_id: checks.Id,
        *,
        days: int | None = None,
        period_start: date | datetime | None = None,
        period_end: date | datetime | None = None,
        interval: Interval = "day",
        by_user: bool = False,
        by_team: bool = False,
    ) -> UsageStats:
        """Usage by UTC day, week or month, and in total, with the steps that are not yet committed.

        It covers the last 30 days, today included, unless one or two of `days`, `period_start` and
        `period_end` say otherwise. A `period_end` that is a date is included; a datetime is not.
        """
        async with self._store.organization(organization_id) as (connection, row):
            selection = await statistics.select(connection, row["id"], days, period_start, period_end)
            return await statistics.stats(connection, selection, interval, bool(by_user), bool(by_team))

    async def export_csv(
        self,
        organization_id: checks.Id,
        *,
        days: int | None = None,
        period_start: date | datetime | None = None,
        period_end: date | datetime | None = None,
        user_id: checks.Id | None = None,
        team: checks.Id | None = None,
    ) -> AsyncIterator[str]:
        """The usage behind `stats_by_period` as CSV, in chunks of whole lines. The first is the header."""
        user = checks.user_id(user_id)
        if user is None and user_id is not None:
            raise InvalidRequest("`user_id` is empty. Leave it out to export every user's usage.")
        team_name = checks.team(team)
        if team_name is None and team is not None:
            raise InvalidRequest("`team` is empty. Leave it out to export every team's usage.")
        async with self._store.organization(organization_id) as (connection, row):
            selection = await statistics.select(connection, row["id"], days, period_start, period_end)
        async for chunk in export.csv_chunks(self._store, replace(selection, user_id=user, team=team_name)):
            yield chunk
