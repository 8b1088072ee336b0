"""Statements on customers' keys, their preference between those and the platform's, and default models."""

from collections.abc import Sequence

from sqlalchemy import RowMapping, delete, select, text, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.requests import ProviderType
from stepmeter.db.database import NOW
from stepmeter.db.organizations import replace_row
from stepmeter.db.tables import credentials


async def save(
    connection: AsyncConnection, slot: dict[str, str | None], sealed_key: bytes, weight: int
) -> None:
    """Puts a key in its slot (organization, provider, model, pool name), over any that was there."""
    values = {"sealed_key": sealed_key, "weight": weight, "resting_until": None, "updated_at": NOW}
    statement = insert(credentials).values(**slot, **values)
    await connection.execute(statement.on_conflict_do_update(constraint="one_key_per_slot", set_=values))


async def remove(connection: AsyncConnection, slot: dict[str, str | None]) -> bool:
    """Empties a slot. False if it was empty."""
    return (
        await connection.scalar(delete(credentials).filter_by(**slot).returning(credentials.c.id)) is not None
    )


async def of_organization(connection: AsyncConnection, organization_id: str) -> Sequence[RowMapping]:
    """An organization's keys, each with the preference for its provider."""
    statement = """
        SELECT c.*, p.provider_type, stepmeter.now()
        FROM stepmeter.credentials c JOIN stepmeter.provider_preferences p USING (organization_id, provider)
        WHERE organization_id = :id ORDER BY provider, c.id"""
    return (await connection.execute(text(statement), {"id": organization_id})).mappings().all()


async def prefer(
    connection: AsyncConnection, organization_id: str, provider: str, provider_type: ProviderType
) -> None:
    """Says whose key an organization's calls to a provider use."""
    statement = """
        INSERT INTO stepmeter.provider_preferences (organization_id, provider, provider_type)
        VALUES (%s, %s, %s)
        ON CONFLICT (organization_id, provider) DO UPDATE SET provider_type = excluded.provider_type"""
    await connection.exec_driver_sql(statement, (organization_id, provider, provider_type))


async def page(connection: AsyncConnection, after: int, limit: int) -> Sequence[RowMapping]:
    """Every organization's keys, in the order of their ids."""
    statement = select(credentials).where(credentials.c.id > after).order_by(credentials.c.id).limit(limit)
    return (await connection.execute(statement)).mappings().all()


async def reseal(connection: AsyncConnection, credential: RowMapping, sealed_key: bytes) -> None:
    """Stores a key under a new encryption, unless its owner has replaced it meanwhile."""
    unchanged = update(credentials).filter_by(id=credential["id"], sealed_key=credential["sealed_key"])
    await connection.execute(unchanged.values(sealed_key=sealed_key))


async def set_default_model(
    connection: AsyncConnection, organization_id: str, model_type: str, model: str | None
) -> None:
    """Sets or clears a locked organization's default model for a type."""
    slot = {"organization_id": organization_id, "model_type": model_type}
    await replace_row(connection, "default_models", slot, model=model)


async def default_models_of(connection: AsyncConnection, organization_id: str) -> dict[str, str]:
    """An organization's own default models, by type."""
    statement = "SELECT model_type, model FROM stepmeter.default_models WHERE organization_id = %s"
    rows = await connection.exec_driver_sql(statement, (organization_id,))
    return {row.model_type: row.model for row in rows}
