"""Asks Stripe what an event left open, and keeps the reply as one more event."""

from collections.abc import Sequence

from stepmeter.accounts.store import Store
from stepmeter.billing import payloads, subjects
from stepmeter.billing.facts import Event, Fact, Invoice, Pointer, Subscription, kept, of_kind
from stepmeter.core.text import digest
from stepmeter.db import billing, organizations


def as_event(fact: Fact, earlier: Sequence[Event], asked_at: float, as_of: int) -> Event:
    """A reply takes its place after every event that had come in before the question."""
    seen = (event.created for event, _ in of_kind(Subscription, earlier) if event.received_at <= asked_at)
    # A paid invoice does not change, so one copy is enough.
    version = digest(fact.id) if isinstance(fact, Invoice) else digest(fact.id, asked_at)
    return Event(
        id=f"api_{version[:24]}",
        type=f"{fact.kind}.retrieved",
        created=max([as_of, *seen]),
        live_mode=None,
        fact=fact,
        asked_at=asked_at,
    )


async def clock(store: Store) -> float:
    async with store.database.transaction() as connection:
        return (await organizations.now(connection)).timestamp()


async def ask(store: Store, event: Event) -> subjects.Effect | None:
    """Fetches what a thin event points to, a truncated invoice, or the subscription that is in doubt."""
    from stepmeter.billing import api

    given = event.fact
    if isinstance(given, Pointer):
        kind, id = given.object, given.id
    elif isinstance(given, Invoice):
        kind, id = "invoice", given.id
    else:
        kind, id = "subscription", given.subject_id
    async with api.connect(store.settings) as stripe:
        asked_at = await clock(store)
        fact = payloads.read_object(kind, await stripe.retrieve(kind, id))
    if fact is None:
        return None
    async with store.database.transaction() as connection:
        earlier = kept(await billing.events_of_subjects(connection, [fact.subject_id]))
    reply = as_event(fact, earlier, asked_at, event.created)
    if isinstance(given, Pointer):
        reply = reply.model_copy(update={"id": event.id, "type": event.type})
    return await subjects.record(store, fact.subject_id, [reply])
