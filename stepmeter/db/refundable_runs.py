"""The runs that are refunded if they fail. Guard and track list them, and the sweep sees how they end."""

from collections.abc import Collection, Sequence

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

PAGE = 250
_ROWS = "SELECT * FROM stepmeter.refundable_runs WHERE"


async def page(connection: AsyncConnection, namespace: str, after: int) -> Sequence[RowMapping]:
    """The next runs whose end is not known yet."""
    statement = f"{_ROWS} NOT is_settled AND namespace = %s AND id > %s ORDER BY id LIMIT {PAGE}"
    return (await connection.exec_driver_sql(statement, (namespace, after))).mappings().all()


async def of_workflow(
    connection: AsyncConnection, organization_id: str, namespace: str, workflow_id: str
) -> Sequence[RowMapping]:
    """One workflow's runs whose end is not known yet."""
    statement = f"{_ROWS} NOT is_settled AND organization_id = %s AND namespace = %s AND workflow_id = %s"
    whose = (organization_id, namespace, workflow_id.encode())
    return (await connection.exec_driver_sql(f"{statement} ORDER BY id", whose)).mappings().all()


async def follow(connection: AsyncConnection, ids: Sequence[int], last_run_id: str, forfeits: bool) -> None:
    """Notes that some runs go on in a successor."""
    statement = """
        UPDATE stepmeter.refundable_runs SET last_run_id = %s, is_forfeited = is_forfeited OR %s
        WHERE id = ANY (%s)"""
    await connection.exec_driver_sql(statement, (last_run_id, forfeits, ids))


async def forget(connection: AsyncConnection, ids: Sequence[int]) -> None:
    """Drops runs that did not fail."""
    statement = "DELETE FROM stepmeter.refundable_runs WHERE id = ANY (:ids) AND NOT is_settled"
    await connection.execute(text(statement), {"ids": ids})


async def ending_in(
    connection: AsyncConnection, organization_id: str, workflow_id: str, run_ids: Collection[str]
) -> Sequence[RowMapping]:
    """The rows, settled or not, that have been followed as far as one of these runs."""
    statement = f"{_ROWS} organization_id = %s AND workflow_id = %s AND last_run_id = ANY (%s)"
    whose = (organization_id, workflow_id.encode(), list(run_ids))
    return (await connection.exec_driver_sql(statement, whose)).mappings().all()


async def settle(connection: AsyncConnection, ids: Sequence[int]) -> None:
    """Notes that some runs have failed, and have had whatever refund was due."""
    statement = "UPDATE stepmeter.refundable_runs SET is_settled = true WHERE id = ANY (:ids)"
    await connection.execute(text(statement), {"ids": ids})
