"""Asks Stripe what an event left open, and keeps the reply as one more event."""

from collections.abc import Mapping, Sequence
from typing import Any

from stepmeter.accounts.store import Store
from stepmeter.billing import api, payloads, subjects
from stepmeter.billing.facts import Checkout, Event, Fact, Invoice, Pointer, Subscription, kept, of_kind
from stepmeter.core.text import digest
from stepmeter.db import billing, organizations


def as_event(fact: Fact, earlier: Sequence[Event], asked_at: float, as_of: int) -> Event:
    """A reply takes its place after every event that had come in before the question."""
    seen = (event.created for event, _ in of_kind(Subscription, earlier) if event.received_at <= asked_at)
    # What has been paid does not change, so one copy is enough.
    version = digest(fact.id) if isinstance(fact, Invoice | Checkout) else digest(fact.id, asked_at)
    return Event(
        id=f"api_{version[:24]}",
        type=f"{fact.kind}.retrieved",
        created=max([as_of, *seen]),
        live_mode=None,
        fact=fact,
        asked_at=asked_at,
    )


async def clock(store: Store) -> float:
    return (await store.run(organizations.now)).timestamp()


async def record(store: Store, kind: str, payload: Mapping[str, Any]) -> subjects.Effect | None:
    """Applies a paid invoice or a top-up that Stripe has just returned, as its webhook would."""
    fact = payloads.read_object(kind, payload)
    if not isinstance(fact, Invoice | Checkout):
        return None
    now = await clock(store)
    return await subjects.record(store, fact.subject_id, [as_event(fact, [], now, int(now))])


async def ask(store: Store, event: Event) -> subjects.Effect | None:
    """Fetches what a thin event points to, a truncated invoice, or the subscription that is in doubt."""
    given = event.fact
    if isinstance(given, Pointer):
        kind, id = given.object, given.id
    elif isinstance(given, Invoice):
        kind, id = "invoice", given.id
    else:
        kind, id = "subscription", given.subject_id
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
    fact = payloads.read_object(kind, payload)
    if fact is None or api.is_other_mode(store.settings, payload.get("livemode")):
        return None
    earlier = kept(await store.run(billing.events_of_subjects, [fact.subject_id]))
    reply = as_event(fact, earlier, asked_at, event.created)
    if isinstance(given, Pointer):
        reply = reply.model_copy(update={"id": event.id, "type": event.type})
    return await subjects.record(store, fact.subject_id, [reply])
