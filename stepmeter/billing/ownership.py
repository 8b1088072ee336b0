"""Decides which organization a subscription, payment or invoice belongs to, and takes the locks."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing import allowances, mapping, packs
from stepmeter.billing.facts import StripeEvent
from stepmeter.db import billing, organizations
from stepmeter.settings import Settings


@dataclass(frozen=True)
class Ownership:
    """Whose a Stripe object is."""

    owner: str | None
    """The organization that has it now, or None while no organization matches."""
    former_owner: str | None
    """The organization that had it before these events. It is usually the same one."""
    named: str | None
    """The organization id in Stripe's metadata. No such organization need exist yet."""
    customer_id: str | None
    grant_id: int | None
    """The extra credits that this payment has already been granted."""


async def likely_owner(
    connection: AsyncConnection, object_id: str, events: Sequence[StripeEvent]
) -> str | None:
    """Guesses, without taking a lock, which organization `assign` will choose."""
    stored = await billing.get_object(connection, object_id)
    if stored and stored["organization_id"]:
        return str(stored["organization_id"])
    customer, _ = mapping.customer_of(events)
    return mapping.named_organization(events) or await billing.organization_of_customer(connection, customer)


async def assign(
    connection: AsyncConnection, settings: Settings, object_id: str, events: Sequence[StripeEvent]
) -> Ownership | None:
    """Locks the former owner and the new owner of a locked Stripe object, and records who has it now.

    The owner is the organization that the metadata names, or else the one that has the object's customer. A
    pack that a deleted organization bought is nobody's: its events are removed, and None is returned.
    """
    stored = await billing.get_object(connection, object_id)
    (customer, account), named = mapping.customer_of(events), mapping.named_organization(events)
    former, grant_id = (stored["organization_id"], stored["grant_id"]) if stored else (None, None)
    linked = await billing.organization_of_customer(connection, customer)
    if linked is None and (linked := await billing.organization_of_customer(connection, account)):
        customer = account
    locked = await organizations.lock_all(connection, [each for each in (former, named, linked) if each])
    # While the locks were awaited, an organization may have been deleted or given another customer.
    if former not in locked:
        former = grant_id = None
    if linked and linked != await billing.organization_of_customer(connection, customer):
        linked = None
    if await _was_bought_by_deleted_organization(connection, events, None if grant_id else (named, customer)):
        await billing.remove_object(connection, object_id)
        return None
    # Credits that were granted may have been spent, so a purchase stays where it is.
    owner = former if grant_id else next((each for each in (named, linked) if each in locked), None)
    if former and not (owner or named):
        # Its customer was deleted and Checkout made another, unless the operator took it away and marked it.
        row = await billing.get_object(connection, object_id)
        owner = former if row and not row["is_stale"] else None
    if owner and customer and owner != former and linked is None:
        await billing.link_customer(connection, owner, customer)
    for each in filter(None, {former, owner}):
        await allowances.adopt(connection, settings, each)
    whose = {"customer_id": customer, "account_id": account, "organization_id": owner}
    await billing.save_object(connection, object_id, is_stale=False, **whose)
    return Ownership(owner, former, named, customer, grant_id)


async def _was_bought_by_deleted_organization(
    connection: AsyncConnection, events: Sequence[StripeEvent], buyer: tuple[str | None, str | None] | None
) -> bool:
    """Recognizes such a pack by its payment's id, or by who bought it and when.

    `buyer` is the organization that the purchase names, and its customer. Without this check, a new
    organization that reuses a deleted one's id would be granted its packs when the events are sent again.
    """
    for event, checkout in packs.purchases(events):
        names = [f"payment {checkout.object_id}"]
        if buyer:
            names.append(f"organization {buyer[0]}" if buyer[0] else f"customer {buyer[1]}")
        moment = datetime.fromtimestamp(event.created, UTC)
        if not checkout.is_subscription and await billing.has_tombstone(connection, names, moment):
            return True
    return False
