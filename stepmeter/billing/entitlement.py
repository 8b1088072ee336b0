"""What a set of Stripe events entitles an organization to. Their order and duplicates cannot matter."""

from collections.abc import Iterable
from typing import Any

from stepmeter.billing import returns, spans
from stepmeter.billing.facts import LIVE, Event, Frozen, Item, by_subject
from stepmeter.billing.history import History, KnownPrice, tail
from stepmeter.billing.runs import Run, run_at
from stepmeter.billing.timeline import Snapshot
from stepmeter.billing.windows import window
from stepmeter.records import QuotaType
from stepmeter.settings import Settings


class Entitlement(Frozen):
    """It is stored, and release 0.1 reads it too, so fields are only added."""

    quota_type: QuotaType
    plan: str
    anchor: int
    opens_at: int
    paid_through: int | None = None
    resumed_at: int | None = None
    """Set if the plan came back within a window that it had already opened."""
    carried_from: int | None = None
    """The period whose usage the first window goes on with."""
    seats: int = 1
    subscription_id: str
    status: str
    price: str | None = None
    price_plan: str | None = None
    price_credits: int = 0
    known_prices: tuple[KnownPrice, ...] = ()
    review_at: int | None = None
    """When the same events may add up to something else, because time has passed."""

    @property
    def prices(self) -> tuple[KnownPrice, ...]:
        own = ((self.price, self.price_plan, self.price_credits),) if self.price and self.price_plan else ()
        return (*own, *self.known_prices)


def entitlement(
    settings: Settings, events: Iterable[Event], last: Entitlement | None, now: int = 0
) -> Entitlement | None:
    """None if no subscription has a say. `last` only vouches for prices that have left the settings."""
    subjects = by_subject(events)
    # An event proves that its time has come, whatever our own clock says.
    now = max([now, *(event.created for each in subjects.values() for event in each)])
    histories = [History(settings, each, last.prices if last else ()) for each in subjects.values()]
    claims = [_Claim(history, subjects, now) for history in histories if history.known]
    made = [(claim.rank(result), result) for claim in claims if (result := claim.entitlement())]
    if not made:
        return None
    _, best = max(made, key=lambda each: each[0])
    reviews = [moment for claim in claims for moment in claim.reviews]
    if len(live := [result for _, result in made if result.quota_type != "free"]) > 1:
        reviews += [result.paid_through for result in live]
    prices = {(price, plan, each.credits[plan]) for each in histories for price, plan in each.plans.items()}
    review_at = min((moment for moment in reviews if moment and moment > now), default=None)
    return best.model_copy(update={"known_prices": tuple(sorted(prices)), "review_at": review_at})


class _Claim:
    """What one subscription gives."""

    def __init__(self, history: History, subjects: returns.Subjects, now: int) -> None:
        self._history, self._known = history, history.known
        self._latest = self._known[-1][1]
        self._clock = history.test_clock()
        self._now, self._is_ahead = max(now, self._clock), self._clock > now
        paid, credits = spans.bought(history, subjects)
        self._has_paid = bool(paid)
        paid += list(spans.trusted(history, paid, self._now))
        self._run = run_at(history, spans.without(paid, credits), credits, self._now)
        is_over = self._run is None or self._run.end <= self._now
        self._is_credited = is_over and any(each.start <= self._now < each.end for each in credits)
        self._trial = self._last_trial()
        self.reviews = [span.trusted_until for span in paid] + [self._run.followed_at if self._run else None]

    def rank(self, given: Entitlement) -> tuple[tuple[float, ...], str]:
        if given.quota_type == "free":
            return (0, given.anchor), given.subscription_id
        is_bought = (
            given.quota_type == "paid" and self._now < (given.paid_through or 0) and not self._is_credited
        )
        sizes = (
            self._history.size(plan, given.seats) for plan in (given.plan, given.price_plan or given.plan)
        )
        # Between equals the newer wins, so that the end of the older changes nothing.
        return (1, is_bought, *sizes, min(each.created for _, each in self._known)), given.subscription_id

    def entitlement(self) -> Entitlement | None:
        history, run, terms = self._history, self._run, self._latest.terms
        source: dict[str, Any] = {"subscription_id": self._latest.id, "status": terms.status}
        item = history.plan_item(terms)
        if item is None or self._is_free(self._known[-1]):
            lapse, oldest = tail(self._known, self._is_free), self._known[0][1]
            original = history.plan_item(oldest.earlier_terms or oldest.terms)
            began_free = original is None or not history.is_paid_plan(original.price)
            # One that never got beyond the free plan's price must not start free periods by coming and going.
            if began_free and lapse == self._known and not self._has_paid:
                return None
            event, first = lapse[0]
            start = first.ended_at or event.created
            return Entitlement(quota_type="free", plan="free", anchor=start, opens_at=start, **source)
        plan = history.plans[item.price]
        source |= {"price": item.price, "price_plan": plan, "price_credits": history.credits[plan]}
        if self._trial and (run is None or not self._outlasts_trial(run, *self._trial)):
            start, end = self._trial
            source |= {"anchor": start, "opens_at": start, "paid_through": end, "seats": item.quantity}
            return Entitlement(quota_type="trial", plan="trial", **source)
        assert run is not None
        plan, seats = self._plan(run, item)
        opens_at = max(run.opens_at, min(self._clock, run.through - 1)) if self._is_ahead else run.opens_at
        return Entitlement(
            quota_type="paid",
            plan=plan,
            seats=seats,
            anchor=run.anchor,
            opens_at=opens_at,
            paid_through=run.through,
            resumed_at=self._resumed_at(run),
            carried_from=run.carried_from if run.period_at(opens_at) == run.carried_from else None,
            **source,
        )

    def _is_free(self, snapshot: Snapshot) -> bool:
        terms = snapshot[1].terms
        item = self._history.plan_item(terms)
        if terms.status not in LIVE or item is None or not self._history.is_paid_plan(item.price):
            return True
        return terms.status == "past_due" and self._run is None and self._trial is None

    def _outlasts_trial(self, run: Run, start: int, end: int) -> bool:
        match self._latest.terms.status:
            case "trialing":
                self.reviews.append(run.end)
                return self._now < run.end
            case "past_due":
                return run.end >= end or run.spans[-1].start > start
        return True

    def _plan(self, run: Run, item: Item) -> tuple[str, int]:
        """With its seats. Only an active subscription gets what it has not paid for."""
        plans, status = self._history.plans, self._latest.terms.status
        present = (plans[item.price], item.quantity)
        if status == "active":
            return present
        moment = max(run.opens_at, min(self._now, run.end - 1))
        covering = [each for each in run.spans if each.start <= moment < each.end]
        last = covering or [each for each in run.spans if each.start <= moment][-1:]
        paid_for = [(plans[e.price], item.quantity if e.quantity is None else e.quantity) for e in last]

        def size(each: tuple[str, int]) -> float:
            return self._history.size(*each)

        self.reviews += [each.end for each in covering]
        best = max(paid_for, key=size)
        return best if status == "trialing" else min(present, best, key=size)

    def _last_trial(self) -> tuple[int, int] | None:
        since = tail(self._known, lambda each: each[1].terms.status != "trialing")
        upto = self._known[: len(self._known) - len(since)]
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

    def _resumed_at(self, run: Run) -> int | None:
        live = tail(self._known, lambda each: each[1].terms.status in LIVE)
        before = self._known[: -len(live)]
        lapse = tail(before, lambda each: each[1].terms.status not in LIVE)
        if not 0 < len(lapse) < len(before):
            return None
        last, stopped, resumed = before[-len(lapse) - 1][1].terms, lapse[0][0].created, live[0][0].created
        was_open = last.status == "active" and last.anchor == live[0][1].terms.anchor
        is_same_window = window(run.anchor, stopped) == window(run.anchor, resumed)
        is_bought = any(each.start <= stopped and resumed <= each.end for each in run.spans)
        return resumed if was_open and is_same_window and is_bought and run.opens_at <= stopped else None
