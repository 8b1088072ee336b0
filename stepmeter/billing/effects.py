"""Stores the events about one Stripe object, and brings everything that depends on them up to date.

A Stripe object here is a subscription, a payment or an invoice. Nothing is applied as a difference. Each
time, the allowance, the pack and the revenue are worked out again from all of the object's stored events.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing import allowances, imported, mapping, money_back, ownership, packs, revenue
from stepmeter.billing.facts import (
    EventsByObject,
    Invoice,
    StripeEvent,
    SubscriptionState,
    by_object,
    of_kind,
    read_rows,
)
from stepmeter.billing.history import History
from stepmeter.billing.ownership import Ownership
from stepmeter.billing.timeline import is_in_doubt
from stepmeter.db import billing
from stepmeter.db.billing_tables import READ
from stepmeter.settings import Settings


@dataclass
class Effect:
    """What applying an object's events did."""

    organization_id: str | None = None
    customer_id: str | None = None
    named: str | None = None
    """The organization id in Stripe's metadata. No such organization need exist yet."""
    is_new: bool = False
    """Whether any of the events was seen for the first time."""
    changed: set[str] = field(default_factory=set)
    """The organizations whose allowance or extra credits changed."""
    problems: dict[str, str] = field(default_factory=dict)
    """For each unresolved event's id, why it has had no effect and what the operator can do."""
    resolved: int = 0
    """How many events have left the list of unresolved ones."""
    is_in_doubt: bool = False
    """Whether the events leave the subscription's state open, so that Stripe should be asked."""


async def apply(
    connection: AsyncConnection, settings: Settings, object_id: str, arrivals: Sequence[StripeEvent]
) -> Effect:
    """Stores the events that have just arrived, if any, and applies all that are stored for the object."""
    whose = await ownership.assign(connection, settings, object_id, arrivals)
    if whose is None:
        return Effect()
    owner, grant_id = whose.owner, whose.grant_id
    effect = Effect(owner, whose.customer_id, whose.named)
    for event in (packs.with_pack_contents(settings, each) for each in arrivals):
        effect.is_new |= await billing.add_event(
            connection, event.id, object_id, event.type, event.to_store()
        )
    rows = await billing.events_of_objects(connection, [object_id])
    events = read_rows(rows)
    related = await _with_related_events(connection, object_id, events)
    dismissed = {row["event_id"] for row in rows if row["dismissal"] is not None}
    # The remedy for a purchase that is stuck is to grant it by hand, so it must not be granted later too.
    is_waived = any(event.id in dismissed for event, _ in packs.purchases(events))
    imported_pack = await imported.pack_problems(connection, owner, events) if owner else None
    if events:
        cause = _main_cause(arrivals or events)
        for each in {whose.former_owner, owner}:
            if each and await allowances.follow(connection, settings, each, cause):
                effect.changed.add(each)
        if owner and grant_id is None and not is_waived and imported_pack is None:
            grant_id = await packs.grant(connection, settings, owner, events)
            effect.changed |= {owner} if grant_id else set()
        if owner and grant_id and imported_pack is None:
            has_changed = await packs.follow_money_back(connection, owner, grant_id, events, cause)
            effect.changed |= {owner} if has_changed else set()
    last = await allowances.last_entitlement(connection, owner) if owner else None
    history = History(settings, events, last.prices if last else ())
    await billing.replace_revenue(connection, object_id, owner, list(revenue.earnings(history, related)))
    if owner:
        obstacles = mapping.missing_from_settings(
            settings, history, is_granted=grant_id is not None or is_waived or imported_pack is not None
        )
        obstacles.problems |= imported_pack or {}
    else:
        obstacles = mapping.without_organization(settings, events)
    await _save_what_is_awaited(connection, object_id, whose, grant_id, obstacles)
    effect.problems = {id: problem for id, problem in obstacles.problems.items() if id not in dismissed}
    effect.resolved = await _save_problems(connection, rows, effect.problems)
    effect.is_in_doubt = is_in_doubt(events)
    return effect


async def _with_related_events(
    connection: AsyncConnection, object_id: str, events: list[StripeEvent]
) -> EventsByObject:
    """Adds the events about an object's invoices and their payments, and records which those are.

    A refund names only its payment, and a credit note only its invoice, so neither is stored under the
    subscription that it affects.
    """
    invoices = [invoice for _, invoice in of_kind(Invoice, events)]
    if not invoices:
        return by_object(events)
    ids = {invoice.id for invoice in invoices} - {object_id}
    others = read_rows(await billing.events_of_objects(connection, list(ids)))
    payments = money_back.payment_ids(invoices, by_object(events + others))
    others += read_rows(await billing.events_of_objects(connection, list(payments)))
    await billing.save_object(
        connection, object_id, related=sorted(ids | payments), related_events=len(others)
    )
    return by_object(events + others)


async def _save_what_is_awaited(
    connection: AsyncConnection,
    object_id: str,
    whose: Ownership,
    grant_id: int | None,
    obstacles: mapping.Obstacles,
) -> None:
    """Records the organization, prices or packs that an object lacks, so that a retry can find it."""
    awaited = None if grant_id or whose.named == whose.owner else whose.named
    await billing.save_object(
        connection,
        object_id,
        grant_id=grant_id,
        awaited_organization=awaited,
        awaited_settings=[*sorted(obstacles.awaited_settings), READ],
        is_waiting=bool(awaited or obstacles.awaited_settings or (whose.customer_id and not whose.owner)),
    )


async def _save_problems(
    connection: AsyncConnection, rows: Sequence[RowMapping], problems: dict[str, str]
) -> int:
    """Updates the list of unresolved events, and returns how many have left it."""
    changed = [row["event_id"] for row in rows if problems.get(row["event_id"]) != row["problem"]]
    for id in changed:
        await billing.change_event(connection, id, problem=problems.get(id))
    return sum(id not in problems for id in changed)


def _main_cause(events: Sequence[StripeEvent]) -> StripeEvent:
    """Picks the event that the history names for a change that several brought about together."""
    return max(events, key=lambda event: (isinstance(event.fact, SubscriptionState), event.created))
