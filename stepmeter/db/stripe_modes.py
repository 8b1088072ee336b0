"""Statements that tell what Stripe's test mode left behind from what is live."""

from collections.abc import Collection, Sequence

from sqlalchemy import ARRAY, RowMapping, Text, any_, exists, func, literal, select, union
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.tables import organizations, overages, payments, top_ups
from stepmeter.db.tables import stripe_events as events
from stepmeter.db.tables import stripe_subjects as objects

_IS_LIVE = events.c.facts["live_mode"].as_boolean()
"""It is NULL for a reply from Stripe's API that an earlier release stored."""

_PAYERS = union(
    select(
        organizations.c.id.label("organization_id"), organizations.c.stripe_customer_id.label("customer_id")
    ),
    select(top_ups.c.organization_id, top_ups.c.customer_id),
    select(payments.c.organization_id, payments.c.customer_id).where(payments.c.check_at.is_not(None)),
    select(overages.c.organization_id, overages.c.customer_id).where(
        overages.c.invoiced < overages.c.credits
    ),
).subquery()
"""Each organization with the customers that it is linked to, or that may still be charged for it."""


async def has_live_events(connection: AsyncConnection, customer_id: str | None) -> bool:
    """Says whether a live event is stored about a customer, or with None about anyone."""
    found = exists().where(_IS_LIVE, events.c.subject_id == objects.c.id)
    if customer_id is not None:
        found = found.where(objects.c.customer_id == customer_id)
    return bool(await connection.scalar(select(found)))


async def has_test_events(connection: AsyncConnection) -> bool:
    return bool(await connection.scalar(select(exists().where(~_IS_LIVE))))


async def customers(connection: AsyncConnection) -> dict[str, bool | None]:
    """Returns every known customer, and whether its events are live. That is None if no event says."""
    linked = await connection.scalars(select(_PAYERS.c.customer_id).where(_PAYERS.c.customer_id.is_not(None)))
    modes: dict[str, bool | None] = dict.fromkeys(linked)
    statement = select(objects.c.customer_id, func.bool_or(_IS_LIVE)).join_from(objects, events)
    statement = statement.where(objects.c.customer_id.is_not(None)).group_by(objects.c.customer_id)
    return modes | {row[0]: row[1] for row in await connection.execute(statement)}


async def test_objects(connection: AsyncConnection, test_customers: Collection[str]) -> Sequence[RowMapping]:
    """Returns the subscriptions, payments and invoices that have a test event or a test customer."""
    has_test_event = exists().where(~_IS_LIVE, events.c.subject_id == objects.c.id)
    is_theirs = objects.c.customer_id == any_(literal(list(test_customers), ARRAY(Text)))
    statement = select(objects.c.id, objects.c.organization_id).where(has_test_event | is_theirs)
    return (await connection.execute(statement.order_by(objects.c.id))).mappings().all()


async def organizations_of(connection: AsyncConnection, customer_ids: Collection[str]) -> Sequence[str]:
    """Returns the organizations that are linked to any of these customers, or may still charge one."""
    is_theirs = _PAYERS.c.customer_id == any_(literal(list(customer_ids), ARRAY(Text)))
    return (await connection.scalars(select(_PAYERS.c.organization_id).where(is_theirs).distinct())).all()


async def newest_test_events(connection: AsyncConnection) -> Sequence[RowMapping]:
    """Returns the latest 5,000 events of test mode."""
    statement = select(events).where(~_IS_LIVE).order_by(events.c.id.desc()).limit(5000)
    return (await connection.execute(statement)).mappings().all()
