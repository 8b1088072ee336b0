"""Lists the Stripe events that wait for a mapping, and lets the operator set aside those that need none."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.billing import effects, packs
from stepmeter.billing.facts import read_rows
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.money import from_minor_units
from stepmeter.core.text import quoted, shorten
from stepmeter.db import billing, organizations
from stepmeter.records import from_row
from stepmeter.settings import Settings


@dataclass(frozen=True)
class UnresolvedEvent:
    """A Stripe event that is kept until its customer, price or pack is known."""

    id: int
    event_id: str
    type: str
    stripe_customer_id: str | None
    reason: str
    """What is missing, and what to do."""
    received_at: datetime
    organization_id: str | None = None
    """The organization that it belongs to, if that is known."""
    missing_organization_id: str | None = None
    """The organization that it names, if no such organization exists."""
    pack: str | None = None
    """The pack that it paid for. Dismissing the event forfeits that pack."""
    credits: int | None = None
    """The pack's credits, if the settings have the pack."""
    amount: Decimal | None = None
    """What was paid for the pack, before tax. None if it was paid together with a subscription."""
    currency: str | None = None


class UnresolvedEvents:
    _store: Store

    async def unresolved(self, *, before: int | None = None, limit: int = 100) -> list[UnresolvedEvent]:
        """One page of events that wait for a mapping, newest first. For the next, pass the last id."""
        before = None if before is None else checks.row_id("before", before)
        rows = await self._store.run(billing.unresolved, before, checks.page_size(limit))
        return [_event(self._store.settings, row) for row in rows]

    async def dismiss(self, event_id: str, *, reason: str) -> None:
        """Takes an event that needs no mapping, such as another product's, off the unresolved list.

        Doing it again changes nothing.
        """
        checks.identifier("The event id", event_id)
        reason = shorten(reason, 1000) if isinstance(reason, str) else ""
        if not reason:
            raise InvalidRequest("Give a `reason` for dismissing the event.")

        async def mark(connection: AsyncConnection) -> None:
            if row := await billing.event(connection, event_id):
                await billing.lock_object(connection, row["subject_id"])
                row = await billing.event(connection, event_id)
            if row is None or not (row["problem"] or row["dismissal"]):
                raise InvalidRequest(f"No unresolved Stripe event has the id {quoted(event_id)}.")
            await billing.change_event(connection, event_id, dismissal=row["dismissal"] or reason)
            effect = await effects.apply(connection, self._store.settings, row["subject_id"], [])
            if (owner := effect.organization_id) and row["dismissal"] is None:
                cause = f"A Stripe event was dismissed by the operator: {reason}"
                await organizations.record_change(connection, owner, cause, event_id)

        await self._store.run(mark)


async def find_unresolved(store: Store, event_id: str) -> UnresolvedEvent | None:
    rows = await store.run(billing.unresolved, None, 1, checks.identifier("The event id", event_id))
    return _event(store.settings, rows[0]) if rows else None


def _event(settings: Settings, row: RowMapping) -> UnresolvedEvent:
    purchase: dict[str, object] = {}
    is_purchase = "checkout.session" in row["type"] or "payment_intent" in row["type"]
    for _, checkout in packs.purchases(read_rows([row] if is_purchase else [])):
        pack = settings.packs.get(checkout.pack or "")
        purchase = {"pack": checkout.pack, "credits": pack and pack.credits}
        if checkout.currency and checkout.net is not None and not checkout.is_subscription:
            purchase["amount"] = from_minor_units(checkout.net, checkout.currency)
            purchase["currency"] = checkout.currency
    return from_row(
        UnresolvedEvent,
        row,
        stripe_customer_id=row["customer_id"],
        reason=row["problem"],
        missing_organization_id=row["awaited_organization"],
        **purchase,
    )
