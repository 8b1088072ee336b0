"""Keeps the books up with the clock. Nobody is at work when a grant expires, so that is booked later."""

from datetime import datetime
from functools import partial

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.database import Database

_ORGANIZATIONS_AT_ONCE = 50
"""Their steps wait while their books are written, so they are few."""
_MAX_BATCHES = 2000

_BEHIND = """
    SELECT o.id FROM stepmeter.organizations o
    WHERE o.id = ANY (ARRAY(
        (SELECT id FROM stepmeter.organizations
            WHERE NOT books_are_open AND id = coalesce(:id, id) LIMIT :most)
        UNION (SELECT organization_id FROM stepmeter.grants
            WHERE expires_at <= :moment AND NOT expiry_is_booked
                AND organization_id = coalesce(:id, organization_id) LIMIT :most)))
    ORDER BY o.id FOR NO KEY UPDATE"""


async def catch_up(
    database: Database, moment: datetime, organization_id: str | None = None, *, wait: bool = True
) -> None:
    """Opens the books that are not open yet, and books the expiries up to a moment.

    Without `wait`, an organization that somebody has locked is left for the next time.
    """
    some = partial(_catch_up_some, moment=moment, organization_id=organization_id, wait=wait)
    for _ in range(_MAX_BATCHES):
        async with database.opened_by(some, turn=organization_id) as (_, found_any):
            if not found_any:
                return


async def _catch_up_some(
    connection: AsyncConnection, moment: datetime, organization_id: str | None, wait: bool
) -> bool:
    behind = text(_BEHIND if wait else f"{_BEHIND} SKIP LOCKED")
    asked = {"id": organization_id, "moment": moment, "most": _ORGANIZATIONS_AT_ONCE}
    ids = list(await connection.scalars(behind, asked))
    if ids:
        statement = "SELECT stepmeter.catch_up_books(id, :moment) FROM unnest(CAST(:ids AS text[])) id"
        await connection.execute(text(statement), {"ids": ids, "moment": moment})
    return bool(ids)
