"""Reads stored events, and works out what they give an organization.

Events that are superseded or settled are left unread, unless something has happened that they bear on.
Reading them all takes longer the more there are. So it needs no lock on the organization, whose steps would
have to wait, and the arithmetic runs in a thread. Whoever then takes the lock asks `is_current`.
"""

import asyncio
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing import money_back, superseded
from stepmeter.billing.api import is_other_mode
from stepmeter.billing.bought_windows import bought_windows, withdrawn_window
from stepmeter.billing.entitlement import Entitlement, entitlement
from stepmeter.billing.facts import (
    EventsByObject,
    Invoice,
    StripeEvent,
    by_object,
    is_of_subscription,
    of_kind,
    read_rows,
)
from stepmeter.billing.history import History
from stepmeter.billing.settled import Periods, Settled
from stepmeter.db import billing, organizations
from stepmeter.settings import Settings


@dataclass(frozen=True)
class ObjectEvents:
    """What is known of one subscription, payment or invoice."""

    id: str
    rows: Sequence[RowMapping]
    """The stored rows of `events` and `related_events`."""
    events: list[StripeEvent]
    """The stored events, and then the ones that have just arrived and are not stored yet."""
    related_ids: list[str]
    """Its invoices and their payments. A refund names only its payment, and a credit note only its invoice,
    so neither is stored under the subscription that it affects.
    """
    related_events: list[StripeEvent]
    settled: Settled | None = None
    """The record of the superseded and settled events, if they were left unread."""

    def dismissed(self) -> set[str]:
        return {row["event_id"] for row in self.rows if row["dismissal"] is not None}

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
    connection: AsyncConnection, settings: Settings, object_id: str, new_events: Sequence[StripeEvent] = ()
) -> ObjectEvents:
    """Reads the events about an object that are needed, and those about its invoices and their payments."""
    stored = await billing.get_object(connection, object_id)
    if stored and stored["settled"] and (owner := stored["organization_id"]):
        rows = await billing.events_of_objects(connection, [object_id])
        events = [*await asyncio.to_thread(read_rows, rows), *new_events]
        own = await with_related(connection, object_id, rows, events)
        settled = Settled(**stored["settled"])
        if await _still_holds(connection, settings, settled, own, owner):
            # A second copy of a settled invoice brings the news of its payment along, which is then read.
            read = sum(row["is_needed"] is False for row in own.rows)
            return replace(own, settled=settled.model_copy(update={"related": settled.related - read}))
    return await whole_object(connection, object_id, new_events)


async def _still_holds(
    connection: AsyncConnection, settings: Settings, settled: Settled, own: ObjectEvents, owner: str
) -> bool:
    """Says whether the events that `own` lacks can stay unread."""
    if settled.context and await billing.has_unread_news(connection, own.id, own.related_ids):
        return False
    last, now = await _last(connection, owner), int((await organizations.now(connection)).timestamp())
    judged = {row["event_id"] for row in own.rows if row["is_needed"]}

    def holds() -> bool:
        if superseded.has_late_state(own.events, judged):
            return False
        history = History(settings, own.events, last.prices if last else ())
        return Periods(history, own.by_object(), owner, now).still_allow(settled, judged)

    return await asyncio.to_thread(holds)


async def whole_object(
    connection: AsyncConnection, object_id: str, new_events: Sequence[StripeEvent]
) -> ObjectEvents:
    """Reads the superseded and settled events too."""
    return await with_related(connection, object_id, *await _all_events(connection, [object_id], new_events))


async def with_related(
    connection: AsyncConnection, object_id: str, rows: Sequence[RowMapping], events: list[StripeEvent]
) -> ObjectEvents:
    """Adds the events about the invoices among some events, and about the payments of those invoices."""
    invoices = [invoice for _, invoice in of_kind(Invoice, events)]
    ids = {invoice.id for invoice in invoices if is_of_subscription(invoice)}
    invoice_rows, of_invoices = await _all_events(connection, ids)
    payments = money_back.payment_ids(invoices, by_object(events + of_invoices))
    payment_rows, of_payments = await _all_events(connection, payments)
    rows = [*rows, *invoice_rows, *payment_rows]
    return ObjectEvents(object_id, rows, events, sorted(ids | payments), of_invoices + of_payments)


async def of_organization(
    connection: AsyncConnection, settings: Settings, organization_id: str, own: ObjectEvents | None = None
) -> Reading:
    """Reads an organization's subscriptions. With `own`, that object counts as the organization's too."""
    basis = await _basis(connection, organization_id, own.id if own else None)
    ids = {id for row in basis.subscriptions if not row["is_settled"] for id in (row["id"], *row["related"])}
    _, events = await _all_events(connection, ids - {own.id, *own.related_ids} if own else ids)
    settled = [
        await of_object(connection, settings, row["id"]) for row in basis.subscriptions if row["is_settled"]
    ]
    for each in filter(None, (*settled, own)):
        events += each.events + each.related_events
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
    last = await _last(connection, organization_id)
    subscriptions = await billing.subscriptions_of(connection, organization_id)
    return _Basis(last, [row for row in subscriptions if row["id"] != left_out], left_out)


async def _last(connection: AsyncConnection, organization_id: str) -> Entitlement | None:
    applied, derivation = await billing.entitlements_of(connection, organization_id)
    last = derivation["derived"] if derivation else applied
    return Entitlement(**last) if last else None


async def _all_events(
    connection: AsyncConnection, object_ids: Collection[str], new_events: Sequence[StripeEvent] = ()
) -> tuple[Sequence[RowMapping], list[StripeEvent]]:
    rows = await billing.events_of_objects(connection, object_ids, with_superseded=True)
    return rows, [*await asyncio.to_thread(read_rows, rows), *new_events]
