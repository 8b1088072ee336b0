"""Keeps rollover in step with an organization's allowance. `routines/rollover.sql` has the rules."""

import json
from collections.abc import Mapping

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

BoughtWindows = Mapping[int, int | None]
"""By the start of each monthly window that was paid for in Stripe, its lowest limit, if Stripe sets that."""


async def before_change(connection: AsyncConnection, organization_id: str) -> None:
    """Settles a locked organization's past renewals, while it still has the allowance that they had."""
    statement = "SELECT FROM stepmeter.roll_over(:id, stepmeter.now())"
    await connection.execute(text(statement), {"id": organization_id})


async def after_change(
    connection: AsyncConnection, organization_id: str, rules: str, bought: BoughtWindows | None = None
) -> None:
    """Stores the rollover terms of an organization that was just made or moved, and notes its new limit."""
    statement = """
        SELECT FROM stepmeter.roll_over(
            :id, stepmeter.now(), CAST(:rules AS jsonb), CAST(:bought AS jsonb))"""
    given = {"id": organization_id, "rules": rules, "bought": None if bought is None else json.dumps(bought)}
    await connection.execute(text(statement), given)
