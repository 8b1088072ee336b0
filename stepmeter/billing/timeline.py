"""Puts a subscription's events in the order in which they happened, whatever order they came in."""

from collections import Counter
from collections.abc import Iterable
from itertools import groupby

from stepmeter.billing.facts import FINAL, StripeEvent, SubscriptionState, Terms, of_kind

Snapshot = tuple[StripeEvent, SubscriptionState]
"""A subscription's state, with the event that showed it."""


def in_order(events: Iterable[StripeEvent]) -> list[Snapshot]:
    ordered: list[Snapshot] = []
    for _, tied in groupby(sorted(of_kind(SubscriptionState, events), key=_moment), _moment):
        ordered += _untied(list(tied), ordered[-1][1].terms if ordered else None)
    return ordered


def is_in_doubt(events: Iterable[StripeEvent]) -> bool:
    """Says whether only Stripe can tell the subscription's present state.

    That is so when two different snapshots share the last second, or the last one lacks some of its items.
    """
    ordered = in_order(events)
    if not ordered or ordered[-1][1].terms.status in FINAL:
        return False
    last, subscription = ordered[-1]
    rivals = [
        event
        for event, other in ordered
        if _moment((event, other)) == _moment(ordered[-1]) and other.terms != subscription.terms
    ]
    if last.asked_at is not None:
        return any(each.asked_at is None and each.received_at > last.asked_at for each in rivals)
    return bool(rivals) or subscription.is_truncated


def _moment(snapshot: Snapshot) -> tuple[int, int]:
    """Gives a snapshot's sort key. `incomplete` is always first and an end is always last, whatever the
    times.
    """
    event, subscription = snapshot
    status = subscription.terms.status
    return (0 if status == "incomplete" else 2 if status in FINAL else 1), event.created


def _untied(tied: list[Snapshot], start: Terms | None) -> list[Snapshot]:
    """Orders the snapshots of one second: the creation, then updates, then Stripe's replies to us."""
    tied.sort(key=lambda each: (each[0].asked_at or 0, each[0].id))
    replies = [each for each in tied if each[0].asked_at is not None]
    pushed = [each for each in tied if each[0].asked_at is None]
    creations = [each for each in pushed if each[0].type.endswith(".created")]
    updates = [each for each in pushed if each not in creations]
    if creations:
        start = creations[-1][1].terms
    # The updates form a path. It ends on the terms that were entered more often than left, or, if it goes
    # round, where it began.
    surplus: Counter[Terms] = Counter()
    for _, update in updates:
        if update.earlier_terms is not None:
            surplus[update.terms] += 1
            surplus[update.earlier_terms] -= 1
    goes_round = bool(surplus) and not any(surplus.values())
    updates.sort(key=lambda each: (surplus[each[1].terms], (each[1].terms == start) == goes_round))
    return [*creations, *updates, *replies]
