"""One subscription's events, read with the plans that its prices stand for."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from math import inf

from stepmeter.billing.facts import LIVE, NEVER_LIVE, PAID, Entry, Event, Invoice, Item, Terms, of_kind
from stepmeter.billing.timeline import Snapshot, in_order
from stepmeter.core.checks import UNLIMITED
from stepmeter.settings import Settings

KnownPrice = tuple[str, str, int]
"""A price, its plan and that plan's credits: what subscribers keep if either leaves the settings."""


@dataclass(frozen=True)
class Cycle:
    """A billing period of a paid plan, as one event showed it."""

    seen_at: int
    terms: Terms
    item: Item


class History:
    def __init__(self, settings: Settings, events: Sequence[Event], known: Iterable[KnownPrice] = ()) -> None:
        self.events, self._settings = events, settings
        self.all = [each for each in in_order(events) if each[1].terms.status not in NEVER_LIVE]
        self.invoices = _one_copy_each(events)
        self.plans = {price: plan for price, plan, _ in known}
        self.credits = {plan: credits for _, plan, credits in known}
        self.credits |= {name: plan.credits for name, plan in settings.plans.items()}
        self._learn_prices()
        self.known = self._with_a_plan()
        seen = [(event.created, subscription.terms) for event, subscription in self.known]
        if self.known and (earlier := self.known[0][1].earlier_terms):
            seen.insert(0, (seen[0][0], earlier))
        self.cycles = [
            Cycle(seen_at, terms, item)
            for seen_at, terms in seen
            if terms.status in PAID and (item := self.plan_item(terms)) and self.is_paid_plan(item.price)
        ]
        firsts = {each.item.start: each for each in reversed(self.cycles)}
        self.first_sights = [firsts[start] for start in sorted(firsts)]
        """Each cycle as it began, which is how it was billed."""

    def with_unknown_price(self) -> list[Snapshot]:
        """The latest snapshots, as far back as their prices belong to no plan."""
        return tail(self.all, lambda snapshot: snapshot not in self.known)

    def test_clock(self) -> int:
        """How far a test clock has got since release 0.1, which did not follow one. 0 without a clock."""
        seen = {(item.start, each.has_test_clock) for _, each in self.all for item in each.terms.items}
        starts = [start for start, _ in seen if (start, False) not in seen]
        return max([*starts, *(invoice.created or 0 for _, invoice in self.invoices)]) if starts else 0

    def plan_item(self, terms: Terms) -> Item | None:
        items = (item for item in terms.items if item.price in self.plans)
        return max(items, key=lambda item: self.size(self.plans[item.price], item.quantity), default=None)

    def is_paid_plan(self, price: str | None) -> bool:
        return self.plans.get(price or "", "free") != "free"

    def size(self, plan: str, seats: int) -> float:
        credits, given = self.credits[plan], self._settings.plans.get(plan)
        return inf if credits == UNLIMITED else credits * (seats if given and given.per_seat else 1)

    def is_for_a_trial(self, line: Entry) -> bool:
        """Stripe marks a trial with a line for nothing, which looks like a plan that was paid by coupon."""
        if line.amount:
            return False
        for _, subscription in self.all:
            terms = subscription.terms
            trials = [(terms.trial_start or 0, subscription.trial_end)]
            if terms.status == "trialing":
                trials += [(max(item.start, terms.trial_start or 0), item.end) for item in terms.items]
            elif line.start > (terms.trial_start or 0):
                trials = []
            for start, end in trials:
                if (line.start >= start and line.end == end) or (line.start == start and line.amount == 0):
                    return True
        return False

    def _with_a_plan(self) -> list[Snapshot]:
        """A move to a price of no plan changes nothing, but it hides neither an end nor a failed payment."""
        has_a_plan = any(self.plan_item(subscription.terms) for _, subscription in self.all)
        known: list[Snapshot] = []
        for event, subscription in self.all:
            status = subscription.terms.status
            if self.plan_item(subscription.terms) or (has_a_plan and status not in LIVE):
                known.append((event, subscription))
            elif status == "past_due" and known and known[-1][1].terms.status == "active":
                terms = known[-1][1].terms.model_copy(update={"status": status})
                known.append((event, subscription.model_copy(update={"terms": terms})))
        return known

    def _learn_prices(self) -> None:
        """A lookup key vouches for its price in every snapshot, because Stripe can move it to a new one."""
        listed = {key: name for name, plan in self._settings.plans.items() for key in plan.stripe_prices}
        keys: list[tuple[str, str | None]] = [
            (line.price, None) for _, invoice in self.invoices for line in invoice.all_lines if line.price
        ]
        for _, subscription in self.all:
            for terms in filter(None, (subscription.earlier_terms, subscription.terms)):
                keys += [(item.price, item.lookup_key) for item in terms.items]
        for price, lookup_key in keys:
            if plan := listed.get(price) or listed.get(lookup_key or ""):
                self.plans[price] = plan


def _one_copy_each(events: Sequence[Event]) -> list[tuple[Event, Invoice]]:
    """The whole one. Then the one that 0.1 kept, so that learning its credits later cuts no period."""
    copies = of_kind(Invoice, events)
    copies.sort(key=lambda each: (not each[1].is_truncated, each[1].entries is None, -each[0].created))
    return sorted({each[1].id: each for each in copies}.values(), key=lambda each: each[1].id)


def tail(snapshots: Sequence[Snapshot], holds: Callable[[Snapshot], bool]) -> list[Snapshot]:
    return list(takewhile(holds, reversed(snapshots)))[::-1]
