"""The operator's lists: organizations with their balances, and recent runs."""

from dataclasses import dataclass
from datetime import datetime

from stepmeter.accounts.quota import status_of
from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.db import analytics_lists, organizations
from stepmeter.records import Organization, QuotaStatus, from_row

RECENT_RUNS = 100
RECENT_STEPS = 20_000


@dataclass(frozen=True)
class Run:
    namespace: str
    workflow_id: str
    run_id: str
    workflow: str | None
    organization_id: str
    steps: int
    credits: int
    is_pending: bool
    last_step_at: datetime


async def balances(
    store: Store, search: str, after: str | None, limit: int
) -> list[tuple[Organization, QuotaStatus]]:
    search = checks.optional_label("search", search.strip()) or ""
    after = None if after is None else checks.identifier("`after`", after)
    async with store.database.transaction(snapshot=True) as connection:
        rows = await organizations.page(connection, after, limit, search)
        found = await organizations.balances(connection, [row["id"] for row in rows], store.rules)
    statuses = {balance["id"]: status_of(store.settings, balance) for balance in found}
    return [(from_row(Organization, row), statuses[row["id"]]) for row in rows]


async def recent_runs(store: Store, organization_id: str | None) -> list[Run]:
    if organization_id is not None:
        checks.organization_id(organization_id)
    async with store.database.transaction() as connection:
        rows = await analytics_lists.recent_runs(connection, organization_id, RECENT_STEPS, RECENT_RUNS)
    return [
        from_row(Run, row, workflow_id=row["workflow_id"].decode(), credits=int(row["credits"]))
        for row in rows
    ]
