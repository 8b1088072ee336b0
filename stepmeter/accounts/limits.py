"""Adds a plan's caps, concurrency and access to an organization's status."""

from dataclasses import replace

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.db import caps
from stepmeter.records import CapStatus, Concurrency, QuotaStatus, from_row
from stepmeter.settings.plan_rules import Cap


async def with_limits(
    connection: AsyncConnection, store: Store, organization_id: str, user_id: str | None, status: QuotaStatus
) -> QuotaStatus:
    plan = store.settings.plans.get(status.plan)
    if plan is None or not store.settings.tracking:
        return status
    if plan.caps:
        windows = await caps.windows(connection, organization_id, user_id, store.rules)
        shown = (_cap_status(cap, window, user_id) for cap, window in zip(plan.caps, windows, strict=True))
        status = replace(status, caps=tuple(shown))
    if plan.concurrent_calls:
        in_flight, waiting = await caps.traffic(connection, organization_id)
        status = replace(status, concurrency=Concurrency(plan.concurrent_calls, in_flight, waiting))
    return replace(status, allowed_models=tuple(plan.allowed_models) if plan.allowed_models else None)


def _cap_status(cap: Cap, window: RowMapping, user_id: str | None) -> CapStatus:
    is_known = cap.each == "organization" or user_id is not None
    return from_row(
        CapStatus,
        window if is_known else {"used": None, "renews_at": None},
        unit=cap.unit,
        limit=cap.limit,
        per=cap.per,
        each=cap.each,
        models=tuple(cap.models) if cap.models else None,
        remaining=max(cap.limit - window["used"], 0) if is_known else None,
    )
