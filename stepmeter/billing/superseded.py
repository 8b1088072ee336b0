"""Finds the states of a subscription that no rule needs any more, so that later events need not read them.

A team that changes its seats every hour sends a state each time. A *stretch* is a series of states in one
billing period and one month, which differ in their seats, plan or status. Of the states in it that differ
only in their seats, the rules ask for the first, the last, and the one with the fewest seats, which bounds
the month's rollover. They also ask for the last change from each plan or status to each other one, such as
the last pause. The other states are superseded. They stay stored, and release 0.2 reads them as ever.

A state that arrives late could divide a stretch. Then all states are read and judged again, so the order of
arrival still makes no difference.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, pairwise

from stepmeter.billing.facts import StripeEvent, SubscriptionState, Terms, of_kind
from stepmeter.billing.history import History
from stepmeter.billing.timeline import Snapshot, in_order
from stepmeter.billing.windows import window

_LATEST_STATES = 10
"""These are not judged yet, so an event that is only a little late costs nothing more."""


def judge(history: History) -> dict[str, bool]:
    """Says whether each of a subscription's states but the latest is still needed, by its event's id."""
    snapshots = in_order(history.events)
    if len(snapshots) <= _LATEST_STATES:
        return {}
    recent = sorted(event.created for event, _ in snapshots)[-_LATEST_STATES]
    older = [each for each in snapshots if each[0].created < recent]
    needed = _ties(snapshots)
    for stretch in _stretches(history, older, _origins(snapshots)):
        needed |= {event.id for event, _ in _needed_in(history, stretch)}
    return {event.id: event.id in needed for event, _ in older}


def has_late_state(events: Iterable[StripeEvent], judged: Collection[str]) -> bool:
    """Says whether a state has arrived that belongs among those of its subscription that have been judged."""
    states = sorted(of_kind(SubscriptionState, events), key=lambda each: each[0].created)
    until = {state.id: event.created for event, state in states if event.id in judged}
    return any(event.id not in judged and event.created <= until.get(state.id, -1) for event, state in states)


def _ties(snapshots: Sequence[Snapshot]) -> set[str]:
    """Returns the states that share a second, and the one before them, which helps to put them in order."""
    in_second = Counter(event.created for event, _ in snapshots)
    neighbours = pairwise(event for event, _ in snapshots)
    return {event.id for pair in neighbours if in_second[pair[1].created] > 1 for event in pair}


def _origins(snapshots: Sequence[Snapshot]) -> set[int]:
    """Returns the moments from which a subscription's months may be counted.

    Those are its anchors. But if a weekly plan's first events are missing, it is the start of the first
    period that is seen on a paid plan. Any price may stand for such a plan.
    """
    shown = [terms for _, state in snapshots for terms in (state.earlier_terms, state.terms) if terms]
    firsts = {(terms.status, item.price): item.start for terms in reversed(shown) for item in terms.items}
    return {*firsts.values(), *(state.terms.anchor for _, state in snapshots)}


def _needed_in(history: History, stretch: Sequence[Snapshot]) -> Iterator[Snapshot]:
    alike = defaultdict(list)
    for snapshot in stretch:
        alike[_all_but_seats(snapshot)].append(snapshot)
    for states in alike.values():
        yield from (states[0], states[-1], min(states, key=partial(_seats, history)))
    terms = (_with_items(state.terms, quantity=1) for _, state in stretch)
    last_changes = dict(zip(pairwise(terms), pairwise(stretch), strict=True))
    for (before, after), pair in last_changes.items():
        if before != after:
            yield from pair


def _stretches(
    history: History, snapshots: Sequence[Snapshot], anchors: Collection[int]
) -> Iterator[list[Snapshot]]:
    """Divides states into stretches, each of which lies within one billing period and one monthly window."""

    def unchanging(snapshot: Snapshot) -> object:
        terms = snapshot[1].terms
        with_a_plan = sum(item.price in history.plans for item in terms.items)
        if not with_a_plan:
            # What a state without a plan means depends on the one before it, so only its seats may differ.
            return _all_but_seats(snapshot)
        if with_a_plan > 1:
            # The seats decide which of these items is the plan, so nothing may differ.
            return terms
        # An import looks past trials for the plan that it met, so the states around each trial stay.
        trial = terms.trial_start, terms.status == "trialing"
        return terms.anchor, trial, {(item.start, item.end) for item in terms.items}

    for _, group in groupby(snapshots, unchanging):
        alike = list(group)
        # Two states are kept anyway.
        origins = anchors if len(alike) > 2 else ()
        for _, stretch in groupby(alike, partial(_windows, origins)):
            yield list(stretch)


def _windows(anchors: Collection[int], snapshot: Snapshot) -> list[tuple[int, int]]:
    return [window(anchor, snapshot[0].created) for anchor in anchors]


def all_but_seats_and_period(snapshot: Snapshot) -> set[tuple[object, ...]]:
    """Describes a state, and the one before it if its event tells of that, for comparing billing periods."""
    event, state = snapshot
    return {
        _all_but_seats((event, state.model_copy(update={"terms": terms, "earlier_terms": None})))
        for each in (state.terms, state.earlier_terms)
        if (terms := _with_items(each, start=0, end=0))
    }


def _all_but_seats(snapshot: Snapshot) -> tuple[object, ...]:
    event, state = snapshot
    terms = {name: _with_items(getattr(state, name), quantity=1) for name in ("terms", "earlier_terms")}
    # Only the latest state's `cancel_at` is ever read.
    return state.model_copy(update=terms | {"cancel_at": None}), event.live_mode, event.asked_at is None


def _with_items(terms: Terms | None, **changes: int) -> Terms | None:
    if terms is None:
        return None
    return terms.model_copy(update={"items": tuple(each.model_copy(update=changes) for each in terms.items)})


def _seats(history: History, snapshot: Snapshot) -> int:
    item = history.plan_item(snapshot[1].terms)
    return item.quantity if item else 0
