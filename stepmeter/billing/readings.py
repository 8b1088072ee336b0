"""Reads stored events, and works out what they give an organization.

That takes longer the more invoices a subscription has had. So it needs no lock on the organization, whose
steps would have to wait, and the arithmetic runs in a thread. Whoever then takes the lock asks `is_current`.

No invoice is left out, however old. It may have set the day on which the months begin, and a late refund or a
new price in the settings changes what it has bought and earned.
"""

import asyncio
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing import money_back, superseded
from stepmeter.billing.api import is_other_mode
from stepmeter.billing.bought_windows import bought_windows, withdrawn_window
from stepmeter.billing.entitlement import Entitlement, entitlement
from stepmeter.billing.facts import EventsByObject, Invoice, StripeEvent, by_object, of_kind, read_rows
from stepmeter.db import billing, organizations
from stepmeter.settings import Settings


@dataclass(frozen=True)
class ObjectEvents:
    """What is known of one subscription, payment or invoice."""

    id: str
    rows: Sequence[RowMapping]
    events: list[StripeEvent]
    """The events of those rows, and then the ones that have just arrived and are not stored yet."""
    related_ids: list[str]
    """Its invoices and their payments. A refund names only its payment, and a credit note only its invoice,
    so neither is stored under the subscription that it affects.
    """
    related_events: list[StripeEvent]

    def by_object(self) -> EventsByObject:
        return by_object(self.events + self.related_events)


@dataclass(frozen=True)
class Reading:
    """What an organization's events give it."""

    organization_id: str
    events: list[StripeEvent]
    entitlement: Entitlement | None
    bought: dict[int, int | None] | None
    """This and `withdrawn` are from `bought_windows.py`, and are set only if some plan has rollover."""
    withdrawn: int | None
    basis: "_Basis"

    async def is_current(self, connection: AsyncConnection) -> bool:
        """Says whether nobody has applied an event to the organization since this was read."""
        return self.basis == await _basis(connection, self.organization_id, self.basis.left_out)


@dataclass(frozen=True)
class _Basis:
    """The stored rows that a reading began from."""

    last: Entitlement | None
    subscriptions: list[RowMapping]
    left_out: str | None
    """The object that the reader has locked, and whose events it has brought along."""


async def of_object(
    connection: AsyncConnection, object_id: str, new_events: Sequence[StripeEvent]
) -> ObjectEvents:
    """Reads the events about a locked object, and those about its invoices and their payments."""
    rows, events = await _events(connection, [object_id], new_events)
    invoices = [invoice for _, invoice in of_kind(Invoice, events)]
    ids = {invoice.id for invoice in invoices} - {object_id}
    _, of_invoices = await _events(connection, ids)
    payments = money_back.payment_ids(invoices, by_object(events + of_invoices))
    _, of_payments = await _events(connection, payments)
    return ObjectEvents(object_id, rows, events, sorted(ids | payments), of_invoices + of_payments)


async def of_organization(
    connection: AsyncConnection, settings: Settings, organization_id: str, own: ObjectEvents | None = None
) -> Reading:
    """Reads an organization's subscriptions. With `own`, that object counts as the organization's too."""
    basis = await _basis(connection, organization_id, own.id if own else None)
    ids = {id for row in basis.subscriptions for id in (row["id"], *row["related"])}
    _, events = await _events(connection, ids - {own.id, *own.related_ids} if own else ids)
    if own:
        events += own.events + own.related_events
    now = int((await organizations.now(connection)).timestamp())
    return await asyncio.to_thread(_work_out, settings, organization_id, events, basis, now)


def _work_out(
    settings: Settings, organization_id: str, events: list[StripeEvent], basis: _Basis, now: int
) -> Reading:
    if is_other_mode(settings, False):
        # Once we are live, the objects that are left over from test mode do not count.
        live = [own for own in by_object(events).values() if all(e.live_mode is not False for e in own)]
        events = [event for own in live for event in own]
    given = entitlement(settings, events, basis.last, now)
    bought = withdrawn = None
    if given and given.quota_type == "paid" and any(plan.rollover for plan in settings.plans.values()):
        bought = bought_windows(settings, events, given, now)
        withdrawn = withdrawn_window(settings, events, given, now)
    return Reading(organization_id, events, given, bought, withdrawn, basis)


async def _basis(connection: AsyncConnection, organization_id: str, left_out: str | None) -> _Basis:
    applied, derivation = await billing.entitlements_of(connection, organization_id)
    last = derivation["derived"] if derivation else applied
    subscriptions = await billing.subscriptions_of(connection, organization_id)
    others = [row for row in subscriptions if row["id"] != left_out]
    return _Basis(Entitlement(**last) if last else None, others, left_out)


async def _events(
    connection: AsyncConnection, object_ids: Collection[str], new_events: Sequence[StripeEvent] = ()
) -> tuple[Sequence[RowMapping], list[StripeEvent]]:
    """Reads the events that are needed, or all of them if a late one may have made others needed again."""
    if not object_ids:
        return [], []
    rows = await billing.events_of_objects(connection, object_ids)
    events = [*await asyncio.to_thread(read_rows, rows), *new_events]
    if superseded.has_late_state(events, {row["event_id"] for row in rows if row["is_needed"]}):
        rows = await billing.events_of_objects(connection, object_ids, with_superseded=True)
        events = [*await asyncio.to_thread(read_rows, rows), *new_events]
    return rows, events
