"""Statements on extra credits. The caller holds the organization's lock for those that write.

A trigger writes the books' entries for a new grant and for a change to `revoked`: see `routines/books.sql`.
"""

from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal

from sqlalchemy import RowMapping, insert, select, update
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.database import NOW
from stepmeter.db.organizations import change, record_change
from stepmeter.db.tables import grants


async def add(
    connection: AsyncConnection,
    organization_id: str,
    credits: int,
    *,
    expires_at: datetime | None,
    reason: str | None,
    idempotency_key: str | None,
    reference: str | None = None,
    amount: Decimal | None = None,
    currency: str | None = None,
    first: bool = False,
    models: Sequence[str] | None = None,
) -> RowMapping:
    """Grants credits and records it. A key that was used before returns that grant instead.

    `amount` is what was paid for them, in Stripe's units.
    """
    slot = {"organization_id": organization_id, "idempotency_key": idempotency_key}
    if idempotency_key is not None:
        earlier = (await connection.execute(select(grants).filter_by(**slot))).mappings().first()
        if earlier is not None:
            return earlier
    statement = insert(grants).values(
        credits=credits,
        expires_at=expires_at,
        reason=reason,
        amount=amount,
        currency=currency,
        first=first,
        models=models and list(models),
        created_at=NOW,
        **slot,
    )
    grant = (await connection.execute(statement.returning(grants))).mappings().one()
    if first:
        await change(connection, organization_id, has_first_grants=True)
    cause = f"Extra credits granted: {reason}" if reason else "Extra credits granted"
    await record_change(connection, organization_id, cause, reference, credits)
    return grant


async def get(connection: AsyncConnection, organization_id: str, grant_id: int) -> RowMapping | None:
    """One of an organization's grants."""
    statement = select(grants).filter_by(organization_id=organization_id, id=grant_id)
    return (await connection.execute(statement)).mappings().first()


async def set_revoked(
    connection: AsyncConnection, grant: RowMapping, total: int, cause: str, reference: str | None = None
) -> RowMapping:
    """Sets the credits taken back from a grant, and records any change."""
    if total == grant["revoked"]:
        return grant
    statement = update(grants).filter_by(id=grant["id"]).values(revoked=total).returning(grants)
    revoked = (await connection.execute(statement)).mappings().one()
    await record_change(connection, grant["organization_id"], cause, reference, grant["revoked"] - total)
    return revoked


async def note_operator(connection: AsyncConnection, grant: RowMapping, total: int) -> RowMapping:
    """Notes that the operator has taken back `total` credits of a grant, whatever Stripe says later."""
    most = max(total, grant["revoked_by_operator"])
    statement = update(grants).filter_by(id=grant["id"]).values(revoked_by_operator=most, revoked_at=NOW)
    return (await connection.execute(statement.returning(grants))).mappings().one()


async def page(
    connection: AsyncConnection, organization_id: str, before: int | None, limit: int
) -> Sequence[RowMapping]:
    """An organization's grants, newest first."""
    statement = select(grants).filter_by(organization_id=organization_id)
    if before is not None:
        statement = statement.where(grants.c.id < before)
    return (await connection.execute(statement.order_by(grants.c.id.desc()).limit(limit))).mappings().all()
