"""Statements on customers' keys, their preference between those and the platform's, and default models."""

from collections.abc import Sequence

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.requests import ProviderType
from stepmeter.db.organizations import replace_row


async def save(
    connection: AsyncConnection, slot: dict[str, str | None], sealed_key: bytes, weight: int
) -> None:
    """Puts a key in its slot (organization, provider, model, pool name), over any that was there."""
    statement = """
        INSERT INTO stepmeter.credentials
            (organization_id, provider, model, pool_name, sealed_key, weight, updated_at)
        VALUES (:organization_id, :provider, :model, :pool_name, :sealed_key, :weight, stepmeter.now())
        ON CONFLICT ON CONSTRAINT one_key_per_slot DO UPDATE
        SET sealed_key = :sealed_key, weight = :weight, resting_until = NULL, updated_at = stepmeter.now()"""
    await connection.execute(text(statement), {**slot, "sealed_key": sealed_key, "weight": weight})


async def remove(connection: AsyncConnection, slot: dict[str, str | None]) -> bool:
    """Empties a slot. False if it was empty."""
    statement = """
        DELETE FROM stepmeter.credentials WHERE organization_id = :organization_id AND provider = :provider
            AND model IS NOT DISTINCT FROM :model AND pool_name IS NOT DISTINCT FROM :pool_name"""
    return (await connection.execute(text(statement), slot)).rowcount > 0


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
    statement = "SELECT * FROM stepmeter.credentials WHERE id > %s ORDER BY id LIMIT %s"
    return (await connection.exec_driver_sql(statement, (after, limit))).mappings().all()


async def reseal(connection: AsyncConnection, credential: RowMapping, sealed_key: bytes) -> None:
    """Stores a key under a new encryption, unless its owner has replaced it meanwhile."""
    statement = "UPDATE stepmeter.credentials SET sealed_key = %s WHERE id = %s AND sealed_key = %s"
    await connection.exec_driver_sql(statement, (sealed_key, credential["id"], credential["sealed_key"]))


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
