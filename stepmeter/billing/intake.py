"""The ways in which events come to be applied: when they arrive, and later when what they lacked exists."""

from collections.abc import Collection, Sequence

from stepmeter.accounts.store import Store
from stepmeter.billing import allowances, effects, mapping, readings
from stepmeter.billing.api import key_mode
from stepmeter.billing.effects import Effect
from stepmeter.billing.facts import StripeEvent
from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import quoted
from stepmeter.db import billing

_MAX_ROUNDS = 20


async def record(store: Store, object_id: str, events: Sequence[StripeEvent]) -> Effect:
    """Stores and applies events about one subscription, payment or invoice. A repeat changes nothing."""
    # A reply from Stripe's API is of the mode of the key that asked, which going live needs to know later.
    mode = {"live_mode": key_mode(store.settings)}
    events = [each if each.asked_at is None else each.model_copy(update=mode) for each in events]
    effect = await _apply_with_related(store, object_id, events)
    # This follows the commit, so that an organization created meanwhile sees these events or is seen here.
    # It also reaches the customer's other objects, if these events have said who the customer is.
    later = await retry(store, ([effect.customer_id or ""], [effect.named or ""]))
    effect.changed |= later.changed
    return effect


async def retry(store: Store, concerning: tuple[Collection[str], Collection[str]] | None = None) -> Effect:
    """Applies the stored events that waited for an organization, a price or a pack that now exists.

    `concerning` limits the work to some customer ids and some organization ids. Without it, this also
    updates the allowances that time alone has changed, and applies the events that release 0.1 stored.
    """
    total, keys = Effect(), mapping.settings_keys(store.settings)
    if concerning is None:
        total.changed = await _review_allowances(store)
    # The first round can link customers, whose other objects the second then finds.
    for _ in range(2):
        customers, after = set(), ""
        while ready := await store.run(billing.ready_objects, keys, after, concerning):
            after = ready[-1]
            for object_id in ready:
                with failing_alone(f"apply the Stripe events of {quoted(object_id)}"):
                    effect = await _apply_with_related(store, object_id, [])
                    total.changed |= effect.changed
                    total.resolved += effect.resolved
                    customers.add(effect.customer_id or "")
        if not customers:
            break
        concerning = concerning and (customers, [])
    return total


async def apply_waiting(store: Store, customers: list[str], organization_id: str) -> bool:
    """Applies the events that waited for these customers or this organization, and says if there were any."""
    effect = await retry(store, (customers, [organization_id]))
    return bool(effect.changed or effect.resolved)


async def _review_allowances(store: Store) -> set[str]:
    """Updates the organizations for which a date has passed, such as the due date of an unpaid invoice."""
    changed = set()
    for id in await store.run(billing.due_for_review):
        with failing_alone(f"review the subscription of {quoted(id)}"):
            reading = await store.run(readings.of_organization, store.settings, id)
            async with store.organization(id, lock=True, patience_seconds=1) as (connection, _):
                current = reading if await reading.is_current(connection) else None
                if await allowances.follow(connection, store.settings, id, None, current):
                    changed.add(id)
    return changed


async def _apply_with_related(store: Store, object_id: str, arrivals: Sequence[StripeEvent]) -> Effect:
    """Applies an object's events, and then those of each object that they affect.

    For example, a refund of a payment affects the subscription whose invoice it paid. Each object has a
    transaction of its own and the search follows each commit, so of two events that are applied at once, at
    least one sees the other.
    """
    done: list[Effect] = []
    each: str | None = object_id
    while each is not None and len(done) < _MAX_ROUNDS:
        done.append(await store.run(effects.apply, store.settings, each, [] if done else arrivals))
        each = next(iter(await store.run(billing.with_unseen_related_events, object_id)), None)
    done[0].changed = {organization for effect in done for organization in effect.changed}
    return done[0]
