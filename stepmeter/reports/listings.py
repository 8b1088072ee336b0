"""The operator's lists: balances, runs, and refusals and provider failures."""

from datetime import date, datetime
from functools import partial

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.quota import status_of
from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.core.text import well_formed
from stepmeter.db import analytics, organizations, runs
from stepmeter.db import incidents as statements
from stepmeter.records import QuotaStatus, from_row
from stepmeter.reports import date_ranges
from stepmeter.stats import Incident, Run


async def statuses(connection: AsyncConnection, store: Store, ids: list[str]) -> dict[str, QuotaStatus]:
    balances = await organizations.balances(connection, ids, store.rules)
    return {balance["id"]: status_of(store.settings, balance) for balance in balances}


async def meant_organization(store: Store, typed: str) -> str | None:
    """The id that a person means, who may have added spaces or capitals. None if nothing was typed."""
    if not typed.strip():
        return None
    if await store.run(organizations.get, checks.organization_id(typed)):
        return typed
    alike = await store.run(analytics.ids_like, typed.strip())
    return alike[0] if len(alike) == 1 else typed.strip()


class Listings:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def runs(
        self,
        search: str | None = None,
        *,
        organization_id: checks.Id | None = None,
        days: int | None = None,
        period_start: date | datetime | None = None,
        period_end: date | datetime | None = None,
        limit: int = 100,
    ) -> list[Run]:
        """Metered runs, newest first. `search` is a workflow id, or part of a recent workflow or run id.

        `days` or dates keep the runs that had steps then. Each still shows all its steps and credits.
        """
        payer = None if organization_id is None else checks.organization_id(organization_id)
        wanted, limit = stored_workflow_id(search), checks.page_size(limit)
        async with self._store.database.transaction(snapshot=True) as connection:
            span = date_ranges.if_given(await organizations.now(connection), days, period_start, period_end)
            find = partial(runs.newest, connection, payer, span, limit)
            rows = await find(wanted, is_exact=True) if wanted else []
            if not rows and wanted.strip() not in (wanted, b""):
                rows = await find(wanted.strip(), is_exact=True)
            rows = rows or await find(wanted.strip(), is_exact=False)
        return [_run(row) for row in rows]

    async def incidents(
        self,
        organization_id: checks.Id | None = None,
        *,
        user_id: checks.Id | None = None,
        workflow_id: str | None = None,
        cause: str | None = None,
        search: str | None = None,
        period_start: date | datetime | None = None,
        period_end: date | datetime | None = None,
        before: int | None = None,
        limit: int = 100,
    ) -> list[Incident]:
        """One page of refusals and provider failures, newest first. For the next, pass the last id.

        `search` is an organization's, user's or run's id, the start of a workflow id, or words of the
        message. Capitals do not matter. A `period_end` that is a date is included; a datetime is not.
        """
        payer = None if organization_id is None else checks.organization_id(organization_id)
        before = None if before is None else checks.row_id("before", before)
        if payer is not None:
            async with self._store.organization(payer):
                pass  # A mistyped id must not read as "nothing went wrong".
        rows = await self._store.run(
            statements.page,
            before,
            checks.page_size(limit),
            (checks.optional_label("search", search) or "").strip(),
            date_ranges.open_ended(period_start, period_end),
            cause=checks.optional_label("cause", cause),
            organization_id=payer,
            user_id=checks.user_id(user_id),
            workflow_id=stored_workflow_id(workflow_id),
        )
        return [
            from_row(Incident, row, workflow_id=row["workflow_id"] and row["workflow_id"].decode())
            for row in rows
        ]


def _run(row: RowMapping) -> Run:
    users = {user for of_one_commit in row["users"] for user in of_one_commit or () if user is not None}
    return from_row(Run, row, workflow_id=row["workflow_id"].decode(), user_ids=tuple(sorted(users)))


def stored_workflow_id(workflow_id: str | None) -> bytes:
    return b"" if workflow_id is None else well_formed(checks.string("A workflow id", workflow_id)).encode()
