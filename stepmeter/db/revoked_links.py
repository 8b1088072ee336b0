"""Statements on when an organization's customer links were last revoked."""

from datetime import datetime

from sqlalchemy import func, select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.text import digest
from stepmeter.db.analytics_tables import revoked_links


async def revoke(connection: AsyncConnection, organization_id: str, moment: datetime) -> None:
    statement = insert(revoked_links).values(organization_digest=digest(organization_id), revoked_at=moment)
    latest = {"revoked_at": func.greatest(revoked_links.c.revoked_at, moment)}
    await connection.execute(statement.on_conflict_do_update(revoked_links.primary_key, set_=latest))


async def revoked_at(connection: AsyncConnection, organization_id: str) -> datetime | None:
    statement = select(revoked_links.c.revoked_at).filter_by(organization_digest=digest(organization_id))
    moment: datetime | None = await connection.scalar(statement)
    return moment
