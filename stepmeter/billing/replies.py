"""Asks Stripe what an event left open, and stores the reply as one more event."""

from collections.abc import Mapping, Sequence
from typing import Any

from stepmeter.accounts.store import Store
from stepmeter.billing import api, intake, payloads
from stepmeter.billing.effects import Effect
from stepmeter.billing.facts import (
    Checkout,
    Fact,
    Invoice,
    Pointer,
    StripeEvent,
    SubscriptionState,
    of_kind,
    read_rows,
)
from stepmeter.core.text import digest
from stepmeter.db import billing, organizations


def as_event(fact: Fact, earlier: Sequence[StripeEvent], asked_at: float, as_of: int) -> StripeEvent:
    """Makes an event of Stripe's reply, dated after every event that arrived before the question."""
    seen = (
        event.created for event, _ in of_kind(SubscriptionState, earlier) if event.received_at <= asked_at
    )
    # What has been paid does not change, so one copy is enough.
    version = digest(fact.id) if isinstance(fact, Invoice | Checkout) else digest(fact.id, asked_at)
    return StripeEvent(
        id=f"api_{version[:24]}",
        type=f"{fact.kind}.retrieved",
        created=max([as_of, *seen]),
        live_mode=None,
        fact=fact,
        asked_at=asked_at,
    )


async def clock(store: Store) -> float:
    """Returns the database's time, in Unix seconds."""
    return (await store.run(organizations.now)).timestamp()


async def record(
    store: Store, kind: str, payload: Mapping[str, Any], paid_at: int | None = None
) -> Effect | None:
    """Applies a paid invoice or a top-up that Stripe has just returned, as its webhook would.

    Without `paid_at`, it counts as paid just now.
    """
    fact = payloads.read_object(kind, payload)
    if not isinstance(fact, Invoice | Checkout):
        return None
    now = await clock(store)
    return await intake.record(store, fact.object_id, [as_event(fact, [], now, paid_at or int(now))])


async def ask(store: Store, event: StripeEvent) -> Effect | None:
    """Fetches what a thin event points to, a truncated invoice, or the subscription that is in doubt."""
    given = event.fact
    if isinstance(given, Pointer):
        kind, id = given.object, given.id
    elif isinstance(given, Invoice):
        kind, id = "invoice", given.id
    else:
        kind, id = "subscription", given.object_id
    async with api.connect(store.settings) as stripe:
        asked_at = await clock(store)
        kinds = f"{kind.replace('.', '/')}s"
        if isinstance(given, Pointer) and given.has_context:
            payload = await stripe.find(kinds, id)
        else:
            payload = await stripe.get(kinds, id, retryable=False)
        if payload is None:
            return None
        payload = await stripe.completed(kind, payload)
    fact = payloads.read_object(kind, payload, event_type=event.type)
    if fact is None or api.is_other_mode(store.settings, payload.get("livemode")):
        return None
    earlier = read_rows(await store.run(billing.events_of_objects, [fact.object_id]))
    reply = as_event(fact, earlier, asked_at, event.created)
    if isinstance(given, Pointer):
        reply = reply.model_copy(update={"id": event.id, "type": event.type})
    return await intake.record(store, fact.object_id, [reply])
