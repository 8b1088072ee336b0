"""The operator's lists: balances, runs, and refusals and provider failures."""

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.quota import status_of
from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import well_formed
from stepmeter.db import analytics_lists, organizations
from stepmeter.db import incidents as statements
from stepmeter.records import QuotaStatus, from_row
from stepmeter.stats import Incident, Run


async def statuses(connection: AsyncConnection, store: Store, ids: list[str]) -> dict[str, QuotaStatus]:
    balances = await organizations.balances(connection, ids, store.rules)
    return {balance["id"]: status_of(store.settings, balance) for balance in balances}


class Listings:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def runs(
        self, search: str | None = None, *, organization_id: checks.Id | None = None, limit: int = 100
    ) -> list[Run]:
        """Metered runs, newest first. `search` is a workflow id, or part of a recent workflow or run id."""
        payer = None if organization_id is None else checks.organization_id(organization_id)
        wanted, limit = _stored(search), checks.page_size(limit)
        async with self._store.database.transaction(snapshot=True) as connection:
            rows = (
                await analytics_lists.runs(connection, payer, wanted, limit, is_exact=True) if wanted else []
            )
            rows = rows or await analytics_lists.runs(
                connection, payer, wanted.strip(), limit, is_exact=False
            )
        return [from_row(Run, row, workflow_id=row["workflow_id"].decode()) for row in rows]

    async def incidents(
        self,
        organization_id: checks.Id | None = None,
        *,
        user_id: checks.Id | None = None,
        workflow_id: str | None = None,
        before: int | None = None,
        limit: int = 100,
    ) -> list[Incident]:
        """One page of refusals and provider failures, newest first. For the next, pass the last id."""
        payer = None if organization_id is None else checks.organization_id(organization_id)
        before = None if before is None else checks.row_id("before", before)
        if payer is not None:
            async with self._store.organization(payer):
                pass  # A mistyped id must not read as "nothing went wrong".
        rows = await self._store.run(
            statements.page,
            before,
            checks.page_size(limit),
            organization_id=payer,
            user_id=checks.user_id(user_id),
            workflow_id=_stored(workflow_id),
        )
        return [
            from_row(Incident, row, workflow_id=row["workflow_id"] and row["workflow_id"].decode())
            for row in rows
        ]


def _stored(workflow_id: str | None) -> bytes:
    if not isinstance(workflow_id, str | None):
        raise InvalidRequest(f"A workflow id must be a string, not {type(workflow_id).__name__}.")
    return well_formed(workflow_id or "").encode()
