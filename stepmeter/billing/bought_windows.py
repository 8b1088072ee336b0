"""What rollover needs to know of a subscription: which months were paid for, and their lowest limits.

Both follow from the events' own times, so they do not depend on the order in which the events came.
"""

from bisect import bisect_left
from collections.abc import Iterable
from math import inf

from stepmeter.billing import spans, trust
from stepmeter.billing.entitlement import Entitlement
from stepmeter.billing.facts import StripeEvent, by_object
from stepmeter.billing.history import Cycle, History
from stepmeter.billing.spans import SLACK
from stepmeter.billing.windows import window
from stepmeter.core.checks import MAX_CREDITS, UNLIMITED
from stepmeter.settings import Settings

_RENEWAL_SECONDS = 3600
"""How long after a billing period's start Stripe may make the event that announces it."""


def bought_windows(
    settings: Settings, events: Iterable[StripeEvent], given: Entitlement, now: int
) -> dict[int, int | None]:
    """Returns the lowest limit of each monthly window that was bought or is open on trust, by its start."""
    related = by_object(events)
    history = History(settings, related[given.subscription_id], given.prices)
    paid, credited = spans.bought(history, related)
    paid = spans.without([*paid, *trust.trusted(history, paid, now)], credited)
    bought: dict[int, int | None] = {}
    for span in paid:
        start, end = window(given.anchor, span.start + SLACK)
        while start <= max(now, given.opens_at) and span.end > start + SLACK:
            if start not in bought:
                bought[start] = _lowest_limit(history, start, end)
            start, end = window(given.anchor, end)
    return bought


def withdrawn_window(
    settings: Settings, events: Iterable[StripeEvent], given: Entitlement, now: int
) -> int | None:
    """Returns the start of the window that opened on trust and has closed again, because it was not paid."""
    history = History(settings, by_object(events)[given.subscription_id], given.prices)
    opened = trust.last_opened(history, now)
    if opened is None or given.paid_through is None:
        return None
    start = window(given.anchor, opened + SLACK)[0]
    return start if start >= given.paid_through and abs(start - opened) <= SLACK else None


def _lowest_limit(history: History, start: int, end: int) -> int | None:
    first, last = (bisect_left(history.cycles, at, key=lambda each: each.seen_at) for at in (start, end))
    before, during = history.cycles[max(first - 1, 0) : first], history.cycles[first:last]
    if during and _opens(during[0], start):
        before = []
    sizes = [history.size(history.plans[cycle.item.price], cycle.item.quantity) for cycle in before + during]
    if not sizes:
        return None
    return UNLIMITED if min(sizes) == inf else int(min(*sizes, MAX_CREDITS))


def _opens(cycle: Cycle, start: int) -> bool:
    """Whether this is the event of a renewal, whose plan holds from the window's first second."""
    return abs(cycle.item.start - start) <= SLACK and cycle.seen_at < start + _RENEWAL_SECONDS
