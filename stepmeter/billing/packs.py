"""Grants the extra credits that a pack buys, and revokes them as far as the money goes back."""

from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing import money_back
from stepmeter.billing.facts import ChargeRefund, Checkout, Dispute, StripeEvent, of_kind
from stepmeter.db import grants, organizations
from stepmeter.settings import Settings
from stepmeter.settings.billing import Pack


def purchases(events: Sequence[StripeEvent]) -> list[tuple[StripeEvent, Checkout]]:
    """Picks the events that announce a payment for a pack."""
    return [(event, each) for event, each in of_kind(Checkout, events) if each.pack and each.is_paid]


def sold_as(name: str, pack: Pack) -> dict[str, str]:
    """Returns the metadata that fixes what a purchase buys, whatever the settings say once it is paid."""
    expiry = {"stepmeter_expires_after_days": str(pack.expires_after_days)} if pack.expires_after_days else {}
    return {"pack": name, "stepmeter_credits": str(pack.credits), **expiry}


def with_pack_contents(settings: Settings, event: StripeEvent) -> StripeEvent:
    """Notes today's contents of the pack on a purchase that does not state them, such as a Payment Link's.

    The grant may follow days later, when a bank debit succeeds or the organization is created.
    """
    fact = event.fact
    if not isinstance(fact, Checkout) or fact.credits or not (pack := settings.packs.get(fact.pack or "")):
        return event
    contents = {"credits": pack.credits, "expires_after_days": pack.expires_after_days}
    return event.model_copy(update={"fact": fact.model_copy(update=contents)})


async def grant(
    connection: AsyncConnection, settings: Settings, organization_id: str, events: Sequence[StripeEvent]
) -> int | None:
    """Grants a locked organization the pack that one payment bought. Returns the grant's id, if any."""
    # The first event that says what the pack held is the one nearest to the sale.
    sales = sorted(of_kind(Checkout, events), key=lambda each: each[0].created)
    as_sold = next((each for _, each in sales if each.credits), None)
    for event, checkout in purchases(events):
        pack = as_sold or settings.packs.get(checkout.pack or "")
        if pack is None or not pack.credits or checkout.is_subscription:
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
