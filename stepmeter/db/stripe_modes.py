"""Statements that tell what Stripe's test mode left behind from what is live."""

from sqlalchemy import exists, select
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.billing_tables import stripe_events as events
from stepmeter.db.billing_tables import stripe_subjects as objects

_IS_LIVE = events.c.facts["live_mode"].as_boolean()
"""It is NULL for a reply from Stripe's API."""


async def has_live_events(connection: AsyncConnection, customer_id: str | None) -> bool:
    """Says whether a live event is stored about a customer, or with None about anyone."""
    found = exists().where(_IS_LIVE, events.c.subject_id == objects.c.id)
    if customer_id is not None:
        found = found.where(objects.c.customer_id == customer_id)
    return bool(await connection.scalar(select(found)))
