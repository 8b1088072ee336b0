"""Statements that find charges in the books and refund them. `routines/refunds.sql` says where credits go."""

from collections.abc import Callable, Sequence

from sqlalchemy import ColumnElement, Table, any_, exists, func, or_, select, text, union
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.tables import entries, journal
from stepmeter.records import Refund

SLICE = 500
"""The charges that are refunded in one transaction. The organization's steps wait for it."""

Choice = Callable[[Table], ColumnElement[bool]]
"""Chooses steps by their labels, which have the same names in the entries and in the journal."""

_IS_PENDING = journal.c.committed_at.is_(None)


def of_workflow(workflow_id: str, run_id: str | None = None) -> Choice:
    """A workflow's runs, or one of them, with their children if it is the outermost workflow."""
    id = workflow_id.encode()
    own_runs = union(
        select(entries.c.run_id).where(entries.c.workflow_id == id).correlate(None),
        select(journal.c.run_id).where(journal.c.workflow_id == id, _IS_PENDING).correlate(None),
    )

    def choose(table: Table) -> ColumnElement[bool]:
        own, children = table.c.workflow_id == id, table.c.root_workflow_id == id
        # Workers of release 0.2 name only the first run of a child's outermost workflow.
        unnamed = table.c.root_workflow_id.is_(None)
        if run_id is None:
            return or_(
                own, children, unnamed & (table.c.root_run_id == any_(func.array(own_runs.scalar_subquery())))
            )
        return or_(own & (table.c.run_id == run_id), (children | unnamed) & (table.c.root_run_id == run_id))

    return choose


def of_key(idempotency_key: str, workflow_id: str) -> Choice:
    """The usage that was tracked with a key, and the workflow that `invoke` names after it."""
    return lambda table: or_(
        table.c.idempotency_key == idempotency_key, table.c.workflow_id == workflow_id.encode()
    )


def of_refundable_runs(run_ids: Sequence[str]) -> Choice:
    """The steps that are refunded if one of these runs fails."""
    return lambda table: table.c.refundable_run_id.in_(run_ids)


async def pending_runs(connection: AsyncConnection, organization_id: str, choice: Choice) -> Sequence[str]:
    """The runs whose chosen steps are not all committed, and so not all in the entries yet."""
    chosen = select(journal.c.run_id).where(journal.c.organization_id == organization_id, choice(journal))
    return (await connection.scalars(chosen.where(_IS_PENDING).distinct())).all()


async def charges(connection: AsyncConnection, organization_id: str, choice: Choice) -> Sequence[int]:
    """The ids of an organization's chosen charges, whether or not they have been refunded."""
    statement = select(entries.c.id).filter_by(organization_id=organization_id, kind="charge")
    return (await connection.scalars(statement.where(choice(entries)).order_by(entries.c.id))).all()


async def was_charged_elsewhere(connection: AsyncConnection, organization_id: str, choice: Choice) -> bool:
    """Whether another organization paid for any of the chosen steps."""
    booked = exists().where(choice(entries), entries.c.organization_id != organization_id)
    pending = exists().where(choice(journal), journal.c.organization_id != organization_id, _IS_PENDING)
    return bool(await connection.scalar(select(booked | pending)))


async def ran_before_the_books(
    connection: AsyncConnection, organization_id: str, workflow_id: str, run_id: str | None
) -> bool:
    """For a workflow that has no entries: whether the list of recent runs knows it all the same."""
    statement = """
        SELECT true FROM stepmeter.runs
        WHERE organization_id = %s AND workflow_id = %s AND run_id = coalesce(%s, run_id) LIMIT 1"""
    found = await connection.exec_driver_sql(statement, (organization_id, workflow_id.encode(), run_id))
    return bool(found.scalar())


async def refund(
    connection: AsyncConnection,
    organization_id: str,
    charge_ids: Sequence[int],
    reason: str | None,
    rules: str,
    *,
    may_grant: bool,
) -> Refund:
    """Refunds what is left of a locked organization's charges."""
    statement = """
        SELECT * FROM stepmeter.refund(
            :id, CAST(:charges AS bigint[]), :reason, :may_grant, CAST(:rules AS jsonb))"""
    given = {"id": organization_id, "charges": list(charge_ids), "reason": reason, "may_grant": may_grant}
    return Refund(*(await connection.execute(text(statement), given | {"rules": rules})).one())
