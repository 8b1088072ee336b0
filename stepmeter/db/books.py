"""Keeps the books up with the clock. Nobody is at work when a grant expires, so that is booked later."""

from datetime import UTC, datetime
from functools import partial

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db import organizations
from stepmeter.db.database import Database
from stepmeter.db.walks import walk

_ORGANIZATIONS_AT_ONCE = 50
"""Their steps wait while their books are written, so they are few."""

_BEHIND = """
    SELECT id FROM stepmeter.organizations WHERE NOT books_are_open AND id = coalesce(:id, id)
    UNION SELECT organization_id FROM stepmeter.grants
    WHERE expires_at <= :moment AND NOT expiry_is_booked
        AND organization_id = coalesce(:id, organization_id)"""


async def open_all(database: Database, organization_id: str | None) -> None:
    """Opens the books that are not open yet, of one organization or of all, and books no expiry."""
    await catch_up(database, datetime.min.replace(tzinfo=UTC), organization_id)


async def catch_up(
    database: Database, moment: datetime, organization_id: str | None = None, *, wait: bool = True
) -> None:
    """Opens the books that are not open yet, and books the expiries up to a moment.

    Without `wait`, an organization that is locked, or that PostgreSQL rejects, is left for the next time.
    """

    async def book(connection: AsyncConnection, ids: list[str]) -> None:
        statement = "SELECT stepmeter.catch_up_books(id, :moment) FROM unnest(CAST(:ids AS text[])) id"
        await connection.execute(text(statement), {"ids": ids, "moment": moment})

    async with database.transaction() as connection:
        behind = list(await connection.scalars(text(_BEHIND), {"id": organization_id, "moment": moment}))
    skipped = await walk(database, "write the books", behind, book, _ORGANIZATIONS_AT_ONCE)
    for id in (*skipped.locked, *skipped.rejected) if wait else ():
        lock = partial(organizations.lock_all, organization_ids=[id])
        async with database.opened_by(lock, turn=id) as (connection, _):
            await book(connection, [id])
