"""Windows whose usage is counted in another period than their own, as after a reset.

An allowance holds this for its present window only, and Stripe can lead it away from a window and back.
"""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection


async def add(
    connection: AsyncConnection, organization_id: str, quota_type: str, origin: datetime, target: datetime
) -> None:
    """Of two targets the later stands, so that nothing undoes a reset."""
    statement = """
        INSERT INTO stepmeter.period_moves AS kept VALUES (%s, %s, %s, %s)
        ON CONFLICT (organization_id, quota_type, origin)
        DO UPDATE SET target = greatest(kept.target, excluded.target)"""
    if origin != target:
        await connection.exec_driver_sql(statement, (organization_id, quota_type, origin, target))


async def of(
    connection: AsyncConnection, organization_id: str, quota_type: str, origins: Sequence[datetime]
) -> dict[datetime, datetime]:
    """Where some periods have moved to."""
    statement = """
        SELECT origin, target FROM stepmeter.period_moves
        WHERE organization_id = %s AND quota_type = %s AND origin = ANY (%s)"""
    rows = await connection.exec_driver_sql(statement, (organization_id, quota_type, list(origins)))
    return {row.origin: row.target for row in rows}


async def reset_all(connection: AsyncConnection, organization_id: str, moment: datetime) -> None:
    """Moves the present period of a locked organization, and each that it could go back to."""
    statement = """
        INSERT INTO stepmeter.period_moves (organization_id, quota_type, origin, target)
        SELECT :id, quota_type, origin, :moment FROM (
            SELECT o.quota_type, unnest(ARRAY[bounds.starts_at, bounds.window_start])
            FROM stepmeter.organizations o, stepmeter.period_at(o, :moment) bounds WHERE o.id = :id
            UNION SELECT quota_type, starts_at FROM stepmeter.periods WHERE organization_id = :id
            UNION SELECT quota_type, origin FROM stepmeter.period_moves WHERE organization_id = :id
        ) earlier (quota_type, origin)
        ON CONFLICT (organization_id, quota_type, origin) DO UPDATE SET target = excluded.target"""
    await connection.execute(text(statement), {"id": organization_id, "moment": moment})


async def update_end(connection: AsyncConnection, organization_id: str) -> None:
    """Gives the present period the end of the window that it now counts for."""
    statement = """
        UPDATE stepmeter.periods p SET ends_at = bounds.ends_at
        FROM stepmeter.organizations o, stepmeter.period_at(o, stepmeter.now()) bounds
        WHERE o.id = :id AND p.organization_id = o.id AND p.ends_at <> bounds.ends_at
            AND p.quota_type = bounds.quota_type AND p.starts_at = bounds.starts_at"""
    await connection.execute(text(statement), {"id": organization_id})
