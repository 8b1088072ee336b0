"""Decides which plan an organization is due, and for which time, from all of its Stripe events.

This is a pure function of the set of events and the clock, so order and duplicates cannot change it.
"""

from collections.abc import Iterable
from typing import Any

from stepmeter.billing import spans, trust
from stepmeter.billing.facts import LIVE, EventsByObject, Frozen, Item, StripeEvent, by_object
from stepmeter.billing.history import History, KnownPrice, tail
from stepmeter.billing.paid_time import PaidTime, paid_time_at
from stepmeter.billing.timeline import Snapshot
from stepmeter.billing.windows import window
from stepmeter.records import QuotaType
from stepmeter.settings import Settings


class Entitlement(Frozen):
    """What Stripe's events give an organization. It is stored, so fields are only ever added."""

    quota_type: QuotaType
    plan: str
    anchor: int
    """The moment from which monthly windows are counted."""
    opens_at: int
    """The moment from which the entitlement holds."""
    paid_through: int | None = None
    """The end of the last window that is open. No refill happens from then on."""
    resumed_at: int | None = None
    """When the plan came back after a lapse, if that was within a window that it had already opened."""
    carried_from: int | None = None
    """The start of the earlier period whose usage the first window keeps."""
    renews_at: int | None = None
    """When the next renewal falls, or fell if it is still unpaid. It is None once that renewal has failed."""
    cancel_at: int | None = None
    """When the subscription is set to end, if it is. The guard reads it, so as to promise no renewal."""
    seats: int = 1
    subscription_id: str
    status: str
    price: str | None = None
    """The subscription's present price. Its plan may be larger than `plan` while it is unpaid."""
    price_plan: str | None = None
    price_credits: int = 0
    known_prices: tuple[KnownPrice, ...] = ()
    review_at: int | None = None
    """When the same events may give another result, because a date has passed."""

    @property
    def prices(self) -> tuple[KnownPrice, ...]:
        own = ((self.price, self.price_plan, self.price_credits),) if self.price and self.price_plan else ()
        return (*own, *self.known_prices)


def entitlement(
    settings: Settings, events: Iterable[StripeEvent], last: Entitlement | None, now: int = 0
) -> Entitlement | None:
    """Returns what the best of an organization's subscriptions gives, or None if none counts.

    `last` is the previous result. It is used only to remember prices that have left the settings.
    """
    related = by_object(events)
    # An event proves that its time has come, whatever our own clock says.
    now = max([now, *(event.created for each in related.values() for event in each)])
    histories = [History(settings, each, last.prices if last else ()) for each in related.values()]
    candidates = [_Candidate(history, related, now) for history in histories if history.mapped]
    made = [
        (candidate.rank(result), result) for candidate in candidates if (result := candidate.entitlement())
    ]
    if not made:
        return None
    _, best = max(made, key=lambda each: each[0])
    reviews = [moment for candidate in candidates for moment in candidate.reviews]
    if len(live := [result for _, result in made if result.quota_type != "free"]) > 1:
        reviews += [result.paid_through for result in live]
    prices = {
        (price, plan, each.plan_credits[plan]) for each in histories for price, plan in each.plans.items()
    }
    review_at = min((moment for moment in reviews if moment and moment > now), default=None)
    return best.model_copy(update={"known_prices": tuple(sorted(prices)), "review_at": review_at})


class _Candidate:
    """Works out what one subscription would give, if it were the organization's only one."""

    def __init__(self, history: History, related: EventsByObject, now: int) -> None:
        self._history, self._snapshots = history, history.mapped
        self._latest = self._snapshots[-1][1]
        self._clock = history.test_clock()
        self._now, self._is_ahead = max(now, self._clock), self._clock > now
        paid, credited_back = spans.bought(history, related)
        self._has_paid = bool(paid)
        paid += trust.trusted(history, paid, self._now)
        self._paid_time = paid_time_at(history, spans.without(paid, credited_back), credited_back, self._now)
        is_over = self._paid_time is None or self._paid_time.end <= self._now
        self._is_credited = is_over and any(each.start <= self._now < each.end for each in credited_back)
        """Whether the present moment was bought once, but its money has gone back to the customer."""
        self._trial = self._last_trial()
        self.reviews = [span.trusted_until for span in paid] + [
            self._paid_time.next_begins_at if self._paid_time else None
        ]
        """The moments at which the result may change without a new event, such as an invoice's due date."""

    def rank(self, given: Entitlement) -> tuple[tuple[float, ...], str]:
        """Orders subscriptions: live before ended, then bought before unpaid, then the larger plan."""
        if given.quota_type == "free":
            return (0, given.anchor), given.subscription_id
        is_bought = (
            given.quota_type == "paid" and self._now < (given.paid_through or 0) and not self._is_credited
        )
        sizes = (
            self._history.size(plan, given.seats) for plan in (given.plan, given.price_plan or given.plan)
        )
        # Between equals the newer wins, so that the end of the older changes nothing.
        return (1, is_bought, *sizes, min(each.created for _, each in self._snapshots)), given.subscription_id

    def entitlement(self) -> Entitlement | None:
        """Returns the free plan if the subscription has ended, else its trial or its paid time.

        It returns None for a subscription that was never on more than the free plan's price.
        """
        history, paid_time, terms = self._history, self._paid_time, self._latest.terms
        source: dict[str, Any] = {"subscription_id": self._latest.id, "status": terms.status}
        item = history.plan_item(terms)
        if item is None or self._is_free(self._snapshots[-1]):
            lapse, oldest = tail(self._snapshots, self._is_free), self._snapshots[0][1]
            original = history.plan_item(oldest.earlier_terms or oldest.terms)
            began_free = original is None or not history.is_paid_plan(original.price)
            # One that never got beyond the free plan's price must not start free periods by coming and going.
            if began_free and lapse == self._snapshots and not self._has_paid:
                return None
            event, first = lapse[0]
            start = first.ended_at or event.created
            return Entitlement(quota_type="free", plan="free", anchor=start, opens_at=start, **source)
        plan = history.plans[item.price]
        source |= {"price": item.price, "price_plan": plan, "price_credits": history.plan_credits[plan]}
        source["cancel_at"] = self._latest.cancel_at
        if self._trial and (paid_time is None or not self._outlasts_trial(paid_time, *self._trial)):
            start, end = self._trial
            source |= {"anchor": start, "opens_at": start, "paid_through": end, "seats": item.quantity}
            renews_at = trust.next_renewal(history, end)
            return Entitlement(quota_type="trial", plan="trial", renews_at=renews_at, **source)
        assert paid_time is not None
        plan, seats = self._plan(paid_time, item)
        opens_at = (
            max(paid_time.opens_at, min(self._clock, paid_time.through - 1))
            if self._is_ahead
            else paid_time.opens_at
        )
        return Entitlement(
            quota_type="paid",
            plan=plan,
            seats=seats,
            anchor=paid_time.anchor,
            opens_at=opens_at,
            paid_through=paid_time.through,
            renews_at=trust.next_renewal(history, paid_time.end),
            resumed_at=self._resumed_at(paid_time),
            carried_from=paid_time.carried_from
            if paid_time.period_at(opens_at) == paid_time.carried_from
            else None,
            **source,
        )

    def _is_free(self, snapshot: Snapshot) -> bool:
        """Says whether the subscription gave no more than the free plan in a snapshot."""
        terms = snapshot[1].terms
        item = self._history.plan_item(terms)
        if terms.status not in LIVE or item is None or not self._history.is_paid_plan(item.price):
            return True
        return terms.status == "past_due" and self._paid_time is None and self._trial is None

    def _outlasts_trial(self, paid_time: PaidTime, start: int, end: int) -> bool:
        """Says whether the paid time counts, and not the trial from `start` to `end`."""
        match self._latest.terms.status:
            case "trialing":
                self.reviews.append(paid_time.end)
                return self._now < paid_time.end
            case "past_due":
                return paid_time.end >= end or paid_time.spans[-1].start > start
        return True

    def _plan(self, paid_time: PaidTime, item: Item) -> tuple[str, int]:
        """Returns the plan and its seats. Only an active subscription gets more than it has paid for."""
        plans, status = self._history.plans, self._latest.terms.status
        present = (plans[item.price], item.quantity)
        if status == "active":
            return present
        moment = max(paid_time.opens_at, min(self._now, paid_time.end - 1))
        covering = [each for each in paid_time.spans if each.start <= moment < each.end]
        last = covering or [each for each in paid_time.spans if each.start <= moment][-1:]
        paid_for = [(plans[e.price], item.quantity if e.quantity is None else e.quantity) for e in last]

        def size(each: tuple[str, int]) -> float:
            return self._history.size(*each)

        self.reviews += [each.end for each in covering]
        best = max(paid_for, key=size)
        return best if status == "trialing" else min(present, best, key=size)

    def _last_trial(self) -> tuple[int, int] | None:
        """Returns the start and end of the latest trial, if there was one."""
        since = tail(self._snapshots, lambda each: each[1].terms.status != "trialing")
        upto = self._snapshots[: len(self._snapshots) - len(since)]
        trial = tail(upto, lambda each: each[1].terms.status == "trialing")
        if not trial:
            terms, end = self._latest.terms, self._latest.trial_end
            return (terms.trial_start, end) if terms.trial_start and end else None
        # Classic billing keeps the first trial's `trial_start` during a later one.
        earlier = [item.start for _, each in upto[: -len(trial)] for item in each.terms.items]
        floor = max(earlier, default=0)
        starts = (
            next((at for at in (each.terms.trial_start or 0, item.start) if at > floor), event.created)
            for event, each in trial
            for item in each.terms.items
        )
        return min(starts), max(item.end for item in trial[-1][1].terms.items)

    def _resumed_at(self, paid_time: PaidTime) -> int | None:
        """Returns when the subscription came back, if it lapsed and resumed within one bought window."""
        live = tail(self._snapshots, lambda each: each[1].terms.status in LIVE)
        before = self._snapshots[: -len(live)]
        lapse = tail(before, lambda each: each[1].terms.status not in LIVE)
        if not 0 < len(lapse) < len(before):
            return None
        last, stopped, resumed = before[-len(lapse) - 1][1].terms, lapse[0][0].created, live[0][0].created
        was_open = last.status == "active" and last.anchor == live[0][1].terms.anchor
        is_same_window = window(paid_time.anchor, stopped) == window(paid_time.anchor, resumed)
        is_bought = any(each.start <= stopped and resumed <= each.end for each in paid_time.spans)
        return (
            resumed if was_open and is_same_window and is_bought and paid_time.opens_at <= stopped else None
        )
