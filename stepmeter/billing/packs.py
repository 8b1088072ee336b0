"""Extra credits bought through Checkout, and what refunds take back."""

from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing.facts import Checkout, Event, Refund, of_kind
from stepmeter.db import grants, organizations
from stepmeter.settings import Settings


def purchases(events: Sequence[Event]) -> list[tuple[Event, Checkout]]:
    """The events that announce a payment for a pack."""
    return [(event, each) for event, each in of_kind(Checkout, events) if each.pack and each.is_paid]


async def grant(
    connection: AsyncConnection, settings: Settings, organization_id: str, events: Sequence[Event]
) -> int | None:
    """Grants a locked organization the pack that one payment bought. Returns the grant's id, if any."""
    for event, checkout in purchases(events):
        pack = settings.packs.get(checkout.pack or "")
        if pack is None or checkout.is_subscription:
            continue
        days = pack.expires_after_days
        row = await grants.add(
            connection,
            organization_id,
            pack.credits,
            expires_at=await organizations.now(connection) + timedelta(days=days) if days else None,
            reason=f"the pack {checkout.pack}, bought in Stripe Checkout session {checkout.id}",
            idempotency_key=f"stripe:{checkout.id}",
            reference=event.id,
        )
        return int(row["id"])
    return None


async def refund(
    connection: AsyncConnection, organization_id: str, grant_id: int, events: Sequence[Event]
) -> bool:
    """Takes back the refunded share of a grant, rounded down. True if that is more than before."""
    refunds = of_kind(Refund, events)
    row = await grants.get(connection, organization_id, grant_id) if refunds else None
    if row is None:
        return False
    event, largest = max(refunds, key=lambda each: each[1].amount_refunded)
    share: int = row["credits"] * largest.amount_refunded // largest.amount
    cause = f"Extra credits revoked: Stripe charge {largest.id} was refunded"
    return await grants.revoke(connection, row, share, cause, event.id) is not row
