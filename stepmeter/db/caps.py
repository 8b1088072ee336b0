"""Statements that read caps and concurrency, and that tidy up after them."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.upkeep import BATCH

PERIODS_KEPT_LONGER = timedelta(days=400)
"""A period's window outlasts the others by this, as Stripe's events can lead back to an earlier period."""


async def windows(
    connection: AsyncConnection, organization_id: str, user_id: str | None, rules: str
) -> Sequence[RowMapping]:
    """The present window of each of an organization's caps, in the plan's order."""
    statement = """
        WITH clock AS MATERIALIZED (SELECT stepmeter.now() AS moment)
        SELECT w.used,
            CASE WHEN w.id IS NOT NULL OR NOT c.cap ? 'seconds'
                THEN stepmeter.cap_renews_at(w) END AS renews_at
        FROM clock, stepmeter.organizations o,
            jsonb_array_elements(CAST(:rules AS jsonb) -> 'plans' -> o.plan -> 'caps')
                WITH ORDINALITY c (cap, place),
            stepmeter.cap_window(o.id, stepmeter.period_at(o, moment), c.cap, :user_id, moment) w
        WHERE o.id = :id ORDER BY c.place"""
    parameters = {"id": organization_id, "user_id": user_id, "rules": rules}
    return (await connection.execute(text(statement), parameters)).mappings().all()


async def traffic(connection: AsyncConnection, organization_id: str) -> tuple[int, int]:
    """How many of an organization's calls have a place, and how many wait in its line."""
    statement = """
        SELECT (SELECT count(DISTINCT step_key) FROM stepmeter.holds
                WHERE organization_id = :id AND expires_at > stepmeter.now() AND attempt_id <> 'rejected'),
            (SELECT count(*) FROM stepmeter.turns WHERE organization_id = :id AND expires_at > now())"""
    in_flight, waiting = (await connection.execute(text(statement), {"id": organization_id})).one()
    return in_flight, waiting


async def prune_windows(connection: AsyncConnection, closed_before: datetime) -> int:
    """Deletes a batch of old windows. That of a period still in force stays, as an old trial's does."""
    statement = """
        DELETE FROM stepmeter.cap_windows WHERE id = ANY (ARRAY(
            SELECT w.id FROM stepmeter.cap_windows w
            WHERE (w.quota_type IS NULL AND w.closes_at < :before)
                OR (w.quota_type IS NOT NULL AND w.closes_at < :long_before AND w.opens_at <> (
                    SELECT (stepmeter.period_at(o, stepmeter.now())).starts_at
                    FROM stepmeter.organizations o WHERE o.id = w.organization_id))
            LIMIT :most FOR UPDATE SKIP LOCKED))"""
    asked = {"before": closed_before, "long_before": closed_before - PERIODS_KEPT_LONGER, "most": BATCH}
    return (await connection.execute(text(statement), asked)).rowcount
