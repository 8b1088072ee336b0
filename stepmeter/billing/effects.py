"""Stores the events about one Stripe object, and brings everything that depends on them up to date.

A Stripe object here is a subscription, a payment or an invoice. Nothing is applied as a difference. Each
time, the allowance, the pack and the revenue are worked out again from the object's stored events, of which
only the superseded and the settled ones are left out.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing import allowances, imported, mapping, ownership, packs, readings, revenue, superseded
from stepmeter.billing.facts import Invoice, StripeEvent, SubscriptionState, of_kind
from stepmeter.billing.history import History
from stepmeter.billing.ownership import Ownership
from stepmeter.billing.readings import ObjectEvents, Reading
from stepmeter.billing.settled import Periods, Settled
from stepmeter.billing.timeline import is_in_doubt
from stepmeter.db import billing, organizations, revenue_rows
from stepmeter.db.tables import READ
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


@dataclass(frozen=True)
class _Findings:
    """What an object's events add up to for one owner. It is worked out before that owner is locked."""

    owner: str | None
    reading: Reading | None
    history: History
    revenue: revenue_rows.RevenueChange
    needed: dict[str, bool]
    """For each event that has been judged, whether later events must read it."""
    settled: Settled | None
    is_in_doubt: bool

    async def hold_for(self, connection: AsyncConnection, owner: str | None) -> bool:
        return self.owner == owner and (self.reading is None or await self.reading.is_current(connection))


async def apply(
    connection: AsyncConnection, settings: Settings, object_id: str, arrivals: Sequence[StripeEvent]
) -> Effect:
    """Stores the events that have just arrived, if any, and applies all that are stored for the object."""
    await billing.lock_object(connection, object_id)
    new_events = await _not_seen_before(connection, settings, arrivals)
    own = await readings.of_object(connection, settings, object_id, new_events)
    found = await _find(
        connection, settings, own, await ownership.likely_owner(connection, own.id, own.events)
    )
    whose = await ownership.assign(connection, settings, object_id, own.events)
    if whose is None:
        return Effect()
    if not await found.hold_for(connection, whose.owner):
        # A new owner needs all the events. If the former one has been deleted, they are gone.
        own = await readings.of_object(connection, settings, object_id, new_events)
        found = await _find(connection, settings, own, whose.owner)
    effect = Effect(
        whose.owner, whose.customer_id, whose.named, bool(new_events), is_in_doubt=found.is_in_doubt
    )
    for event in new_events:
        await billing.add_event(connection, event.id, object_id, event.type, event.to_store())
    applied = len(own.related_events) + (own.settled.related if own.settled else 0)
    settled = found.settled and found.settled.model_dump(mode="json")
    await billing.save_object(connection, object_id, related_events=applied, settled=settled)
    if own.related_ids:
        await billing.add_related(connection, object_id, own.related_ids)
    await revenue_rows.save_revenue(connection, found.revenue)
    await _give(connection, settings, own, whose, found, arrivals, effect)
    effect.resolved = await _save_problems(connection, own, effect.problems)
    await _save_what_is_needed(connection, own, found.needed, effect.problems)
    return effect


async def _not_seen_before(
    connection: AsyncConnection, settings: Settings, arrivals: Sequence[StripeEvent]
) -> list[StripeEvent]:
    """Returns the arrivals that are not stored yet, once each, as they will be stored."""
    seen = await billing.kept_among(connection, [event.id for event in arrivals])
    received = {"received_at": (await organizations.now(connection)).timestamp()}
    unseen = {event.id: event for event in arrivals if event.id not in seen}
    return [packs.with_pack_contents(settings, each).model_copy(update=received) for each in unseen.values()]


async def _find(
    connection: AsyncConnection, settings: Settings, own: ObjectEvents, owner: str | None
) -> _Findings:
    reading = None
    # The payment for a pack has no bearing on any subscription.
    if owner and own.events and all(each.is_subscription for _, each in packs.purchases(own.events)):
        reading = await readings.of_organization(connection, settings, owner, own)
    prices = reading.entitlement.prices if reading and reading.entitlement else ()

    now = int((await organizations.now(connection)).timestamp())

    def add_up() -> tuple[History, list[revenue_rows.Earning], dict[str, bool], Settled | None, bool]:
        history = History(settings, own.events, prices)
        earnings = list(revenue.earnings(history, own.by_object()))
        return history, earnings, *_judge(own, history, owner, now), is_in_doubt(own.events)

    history, earnings, needed, settled, in_doubt = await asyncio.to_thread(add_up)
    read = {invoice.id for _, invoice in of_kind(Invoice, own.events)} if own.settled else None
    change = await revenue_rows.revenue_change(connection, own.id, owner, earnings, read)
    return _Findings(owner, reading, history, change, needed, settled, in_doubt)


def _judge(
    own: ObjectEvents, history: History, owner: str | None, now: int
) -> tuple[dict[str, bool], Settled | None]:
    """Says which of a subscription's events are still needed, and what that relies on."""
    if not history.snapshots:
        # A subscription that was deleted and is heard of again may find a refund that it had settled.
        return {each.id: True for each in own.related_events}, None
    needed = superseded.judge(history)
    others = (
        each for each in own.events + own.related_events if not isinstance(each.fact, SubscriptionState)
    )
    verdicts = needed | {each.id: True for each in others}
    if owner is None:
        return dict.fromkeys(verdicts, True), None
    periods = Periods(history, own.by_object(), owner, now)
    gone, settled = periods.judge(own.settled or Settled(), needed, own.dismissed())
    return verdicts | dict.fromkeys(gone, False), settled


async def _give(
    connection: AsyncConnection,
    settings: Settings,
    own: ObjectEvents,
    whose: Ownership,
    found: _Findings,
    arrivals: Sequence[StripeEvent],
    effect: Effect,
) -> None:
    """Updates the allowance and the pack, and notes on `effect` what has changed and what is in the way."""
    owner, grant_id, events = whose.owner, whose.grant_id, own.events
    dismissed = own.dismissed()
    # The remedy for a purchase that is stuck is to grant it by hand, so it must not be granted later too.
    is_waived = any(event.id in dismissed for event, _ in packs.purchases(events))
    imported_pack = await imported.pack_problems(connection, owner, events) if owner else None
    if events:
        cause, former = _main_cause(arrivals or events), whose.former_owner
        if former and former != owner and await allowances.follow(connection, settings, former, cause):
            effect.changed.add(former)
        if (
            owner
            and found.reading
            and await allowances.follow(connection, settings, owner, cause, found.reading)
        ):
            effect.changed.add(owner)
        if owner and grant_id is None and not is_waived and imported_pack is None:
            grant_id = await packs.grant(connection, settings, owner, events)
            effect.changed |= {owner} if grant_id else set()
        if owner and grant_id and imported_pack is None:
            has_changed = await packs.follow_money_back(connection, owner, grant_id, events, cause)
            effect.changed |= {owner} if has_changed else set()
    if owner:
        is_granted = grant_id is not None or is_waived or imported_pack is not None
        obstacles = mapping.missing_from_settings(settings, found.history, is_granted)
        obstacles.problems |= imported_pack or {}
    else:
        obstacles = mapping.without_organization(settings, events)
    await _save_what_is_awaited(connection, own.id, whose, grant_id, obstacles)
    effect.problems = {id: problem for id, problem in obstacles.problems.items() if id not in dismissed}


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


async def _save_what_is_needed(
    connection: AsyncConnection, own: ObjectEvents, needed: dict[str, bool], problems: dict[str, str]
) -> None:
    """Marks the superseded and the settled events. One that is unresolved or dismissed counts as needed."""
    stored = {row["event_id"]: row["is_needed"] for row in own.rows}
    listed = {*problems, *own.dismissed()}
    verdicts = {id: is_needed or id in listed for id, is_needed in needed.items()}
    for verdict in (True, False):
        changed = [id for id, each in verdicts.items() if each is verdict and stored.get(id) is not verdict]
        await billing.set_needed(connection, changed, verdict)


async def _save_problems(connection: AsyncConnection, own: ObjectEvents, problems: dict[str, str]) -> int:
    """Updates the list of unresolved events, and returns how many have left it."""
    stored = {row["event_id"]: row["problem"] for row in own.rows}
    changed = [event.id for event in own.events if problems.get(event.id) != stored.get(event.id)]
    for id in changed:
        await billing.change_event(connection, id, problem=problems.get(id))
    return sum(id not in problems for id in changed)


def _main_cause(events: Sequence[StripeEvent]) -> StripeEvent:
    """Picks the event that the history names for a change that several brought about together."""
    return max(events, key=lambda event: (isinstance(event.fact, SubscriptionState), event.created))
