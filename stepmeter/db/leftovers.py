"""Finds what forgetting a user or deleting an organization does not remove."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import (
    Column,
    ColumnElement,
    LargeBinary,
    RowMapping,
    TableClause,
    exists,
    func,
    or_,
    select,
    sql,
    text,
    true,
)
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.tables import (
    allowance_changes,
    entries,
    grants,
    incidents,
    journal,
    organizations,
    payments,
    stripe_events,
    stripe_subjects,
)


def _undeclared(name: str, *columns: str, **types: type[LargeBinary]) -> TableClause:
    """As much of a table as this file reads."""
    typed = (sql.column(*each) for each in types.items())
    return sql.table(name, *map(sql.column, ("organization_id", *columns)), *typed, schema="stepmeter")


usage_rows = _undeclared("usage_rows", "user_id", "source", "source_id", "team")
holds = _undeclared("keyed_holds", "user_id", "source", "source_id", "team", "idempotency_key")
runs = _undeclared("runs", workflow_id=LargeBinary)
team_budgets, credentials = _undeclared("team_budgets", "team"), _undeclared("credentials", "pool_name")

# Where operators' own words are kept, by the kind of row. A change's reason follows Stepmeter's words for it.
REASONS: dict[str, tuple[Column[Any], ColumnElement[bool]]] = {
    "grant": (grants.c.reason, true()),
    "refund": (entries.c.reason, entries.c.kind == "refund"),
    "change": (allowance_changes.c.cause, allowance_changes.c.cause.contains(" by the operator: ")),
    "payment": (payments.c.void_reason, payments.c.void_reason.contains(" by the operator: ")),
    "event": (stripe_events.c.dismissal, stripe_events.c.subject_id == stripe_subjects.c.id),
}
# The names that an application chooses, and may have built from a user's id.
_LABELS: dict[str, list[Any]] = {
    "workflow ids": [
        *(table.c.workflow_id for table in (journal, entries, incidents, runs)),
        *(table.c.root_workflow_id for table in (journal, entries)),
    ],
    "idempotency keys": [table.c.idempotency_key for table in (journal, entries, grants, holds)],
    "sources": [table.c[name] for table in (journal, usage_rows, holds) for name in ("source", "source_id")],
    "teams": [table.c.team for table in (journal, usage_rows, holds, team_budgets)],
    "other users' ids": [table.c.user_id for table in (journal, usage_rows, holds)],
    "the names of pooled keys": [credentials.c.pool_name],
    "the organization's id or name": [organizations.c.id, organizations.c.name],
}


def _contains(column: Column[Any], user_id: str) -> ColumnElement[bool]:
    if isinstance(column.type, LargeBinary):
        return func.pg_catalog.position(column, user_id.encode()) > 0
    return func.strpos(func.lower(column), func.lower(user_id)) > 0


def _belongs(column: Column[Any], organization_id: str) -> ColumnElement[bool]:
    table = stripe_subjects if column.table is stripe_events else column.table
    return table.c["id" if table is organizations else "organization_id"] == organization_id


async def reasons(
    connection: AsyncConnection, organization_id: str, user_id: str, kind: str
) -> tuple[int, list[int]]:
    """Counts an organization's reasons of one kind, and gives the rows whose reason contains a user's id."""
    column, condition = REASONS[kind]
    naming = func.array_agg(column.table.c.id).filter(_contains(column, user_id))
    statement = select(func.count(column), naming).where(_belongs(column, organization_id), condition)
    total, ids = (await connection.execute(statement)).one()
    return total, sorted(ids or ())


async def labels_naming(connection: AsyncConnection, organization_id: str, user_id: str) -> list[str]:
    """Returns the kinds of label of which at least one contains a user's id."""
    found = (
        or_(*(exists().where(_belongs(each, organization_id), _contains(each, user_id)) for each in columns))
        for columns in _LABELS.values()
    )
    row = (await connection.execute(select(*found))).one()
    return [kind for kind, is_found in zip(_LABELS, row, strict=True) if is_found]


async def in_stripe(connection: AsyncConnection, organization_id: str) -> Sequence[RowMapping]:
    """Returns the `kind` and `id` of each object in Stripe that goes on without the organization."""
    statement = """
        SELECT 'stripe_subscription' AS kind, s.id
        FROM stepmeter.stripe_subjects s JOIN stepmeter.stripe_events e ON e.subject_id = s.id
        WHERE s.organization_id = :id AND e.facts #>> '{fact,kind}' = 'subscription'
        GROUP BY s.id
        HAVING NOT bool_or(e.facts #>> '{fact,terms,status}' IN ('canceled', 'incomplete_expired'))
        UNION SELECT 'stripe_subscription', stripe_subscription_id FROM stepmeter.organizations
            WHERE id = :id AND stripe_subscription_id IS NOT NULL
        UNION SELECT 'stripe_customer', stripe_customer_id FROM stepmeter.organizations
            WHERE id = :id AND stripe_customer_id IS NOT NULL
        UNION SELECT 'stripe_customer', customer_id FROM stepmeter.stripe_subjects
            WHERE organization_id = :id AND customer_id IS NOT NULL
        UNION SELECT 'stripe_payment', stripe_id FROM stepmeter.payments
            WHERE organization_id = :id AND check_at IS NOT NULL AND stripe_id IS NOT NULL
        ORDER BY id"""
    return (await connection.execute(text(statement), {"id": organization_id})).mappings().all()
