"""Grants the extra credits that a pack buys, and revokes them as far as the money goes back."""

from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing import money_back
from stepmeter.billing.facts import ChargeRefund, Checkout, Dispute, StripeEvent, of_kind
from stepmeter.db import grants, organizations
from stepmeter.settings import Settings


def purchases(events: Sequence[StripeEvent]) -> list[tuple[StripeEvent, Checkout]]:
    """Picks the events that announce a payment for a pack."""
    return [(event, each) for event, each in of_kind(Checkout, events) if each.pack and each.is_paid]


async def grant(
    connection: AsyncConnection, settings: Settings, organization_id: str, events: Sequence[StripeEvent]
) -> int | None:
    """Grants a locked organization the pack that one payment bought. Returns the grant's id, if any."""
    for event, checkout in purchases(events):
        pack = settings.packs.get(checkout.pack or "")
        if pack is None or checkout.is_subscription:
            continue
        days = pack.expires_after_days
        way = "by automatic top-up" if checkout.id.startswith("pi_") else "in Stripe Checkout session"
        row = await grants.add(
            connection,
            organization_id,
            pack.credits,
            expires_at=await organizations.now(connection) + timedelta(days=days) if days else None,
            reason=f"the pack {checkout.pack}, bought {way} {checkout.id}",
            idempotency_key=f"stripe:{checkout.id}",
            reference=event.id,
        )
        return int(row["id"])
    return None


async def follow_money_back(
    connection: AsyncConnection,
    organization_id: str,
    grant_id: int,
    events: Sequence[StripeEvent],
    cause: StripeEvent,
) -> bool:
    """Revokes the share of a grant whose money went back, rounded down. Returns True if that changed."""
    row = await grants.get(connection, organization_id, grant_id)
    if row is None:
        return False
    credits = row["credits"]
    checkout = max((each for _, each in purchases(events)), key=lambda each: each.total or 0)
    # Release 0.1 did not note what the operator revoked, so that is taken to be what no refund explains.
    most = max(
        (credits * each.amount_refunded // each.amount for _, each in of_kind(ChargeRefund, events)),
        default=0,
    )
    if row["revoked"] > max(most, row["revoked_by_operator"]) and not of_kind(Dispute, events):
        row = await grants.note_operator(connection, row, row["revoked"])
    total = max(int(credits * money_back.of_purchase(checkout, events)), row["revoked_by_operator"])
    if total > row["revoked"]:
        what = "was lost in a dispute" if isinstance(cause.fact, Dispute) else "was refunded"
        why = f"Extra credits revoked: Stripe payment {checkout.object_id} {what}"
    else:
        what = "dispute was won" if isinstance(cause.fact, Dispute) else "refund failed"
        why = f"Extra credits restored: a {what} on Stripe payment {checkout.object_id}"
    return await grants.set_revoked(connection, row, total, why, cause.id) is not row
