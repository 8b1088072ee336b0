"""The runs that are refunded if they fail. Guard and track list them, and the sweep sees how they end."""

from collections.abc import Collection, Sequence

from sqlalchemy import Boolean, LargeBinary, RowMapping, Text, delete, select, update
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.tables import owner, required, serial_id, table

PAGE = 250

refundable_runs = table(
    "refundable_runs",
    serial_id(),
    owner(),
    required("namespace", Text),
    required("workflow_id", LargeBinary),
    required("run_id", Text),  # Its steps, and its children's, have this as their `refundable_run_id`.
    required("last_run_id", Text),  # Its latest known successor, after a retry, a reset or continue-as-new.
    required("is_forfeited", Boolean),  # A step was refused, or cancellation was requested.
    required("is_settled", Boolean),  # It has failed. The row stays, so that it is refunded only once.
)

_OPEN = select(refundable_runs).where(~refundable_runs.c.is_settled).order_by(refundable_runs.c.id)


async def page(connection: AsyncConnection, namespace: str, after: int) -> Sequence[RowMapping]:
    """The next runs whose end is not known yet."""
    statement = _OPEN.filter_by(namespace=namespace).where(refundable_runs.c.id > after).limit(PAGE)
    return (await connection.execute(statement)).mappings().all()


async def of_workflow(
    connection: AsyncConnection, organization_id: str, namespace: str, workflow_id: str
) -> Sequence[RowMapping]:
    """One workflow's runs whose end is not known yet."""
    whose = {"organization_id": organization_id, "namespace": namespace, "workflow_id": workflow_id.encode()}
    return (await connection.execute(_OPEN.filter_by(**whose))).mappings().all()


async def follow(connection: AsyncConnection, ids: Sequence[int], last_run_id: str, forfeits: bool) -> None:
    """Notes that some runs go on in a successor."""
    statement = update(refundable_runs).where(refundable_runs.c.id.in_(ids))
    is_forfeited = refundable_runs.c.is_forfeited | forfeits
    await connection.execute(statement.values(last_run_id=last_run_id, is_forfeited=is_forfeited))


async def forget(connection: AsyncConnection, ids: Sequence[int]) -> None:
    """Drops runs that did not fail."""
    statement = delete(refundable_runs).where(refundable_runs.c.id.in_(ids), ~refundable_runs.c.is_settled)
    await connection.execute(statement)


async def ending_in(
    connection: AsyncConnection, organization_id: str, workflow_id: str, run_ids: Collection[str]
) -> Sequence[RowMapping]:
    """The rows, settled or not, that have been followed as far as one of these runs."""
    statement = select(refundable_runs).filter_by(
        organization_id=organization_id, workflow_id=workflow_id.encode()
    )
    found = await connection.execute(statement.where(refundable_runs.c.last_run_id.in_(run_ids)))
    return found.mappings().all()


async def settle(connection: AsyncConnection, ids: Sequence[int]) -> None:
    """Notes that some runs have failed, and have had whatever refund was due."""
    statement = update(refundable_runs).where(refundable_runs.c.id.in_(ids))
    await connection.execute(statement.values(is_settled=True))
