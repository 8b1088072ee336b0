"""One subscription's events in order, with the plan that each of its prices stands for."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from math import inf

from stepmeter.billing.facts import (
    LIVE,
    NEVER_LIVE,
    PAID,
    Invoice,
    InvoiceLine,
    Item,
    StripeEvent,
    Terms,
    UnpaidInvoice,
    of_kind,
)
from stepmeter.billing.timeline import Snapshot, in_order
from stepmeter.core.checks import UNLIMITED
from stepmeter.settings import Settings

KnownPrice = tuple[str, str, int]
"""A price, its plan and that plan's credits. Subscribers keep these if either leaves the settings."""


@dataclass(frozen=True)
class Cycle:
    """A billing period of a paid plan, as one event showed it."""

    seen_at: int
    terms: Terms
    item: Item


class History:
    """The events about one subscription. A snapshot is the subscription's state in one of them."""

    def __init__(
        self, settings: Settings, events: Sequence[StripeEvent], known: Iterable[KnownPrice] = ()
    ) -> None:
        self.events, self._settings = events, settings
        self.snapshots = [each for each in in_order(events) if each[1].terms.status not in NEVER_LIVE]
        """All snapshots in order, except those from before a first payment went through."""
        self.invoices = _one_copy_each(events)
        self.unpaid_invoices: dict[int, list[tuple[StripeEvent, UnpaidInvoice]]] = {}
        """The events about invoices that were not paid yet, by the start of the cycle that each is for."""
        for event, invoice in of_kind(UnpaidInvoice, events):
            self.unpaid_invoices.setdefault(invoice.opens_at, []).append((event, invoice))
        self._listed = {key: name for name, plan in settings.plans.items() for key in plan.stripe_prices}
        self.plans = {price: plan for price, plan, _ in known}
        """The plan of each price."""
        self.plan_credits = {plan: credits for _, plan, credits in known}
        self.plan_credits |= {name: plan.credits for name, plan in settings.plans.items()}
        self._learn_prices()
        self.mapped = self._with_a_plan()
        """The snapshots that count, which leaves out those whose prices belong to no plan."""
        seen = [(event.created, subscription.terms) for event, subscription in self.mapped]
        if self.mapped and (earlier := self.mapped[0][1].earlier_terms):
            seen.insert(0, (seen[0][0], earlier))
        self.cycles = [
            Cycle(seen_at, terms, item)
            for seen_at, terms in seen
            if terms.status in PAID and (item := self.plan_item(terms)) and self.is_paid_plan(item.price)
        ]
        self.cycle_from = {each.item.start: each for each in reversed(self.cycles)}
        """The first snapshot of each billing period, which shows the terms on which it was billed."""
        self.cycles_as_billed = [self.cycle_from[start] for start in sorted(self.cycle_from)]
        self.anchors = list(dict.fromkeys(each.terms.anchor for each in self.cycles))
        """The anchors that those periods have had, the earliest snapshot's first."""

    def with_unknown_price(self) -> list[Snapshot]:
        """Returns the latest snapshots, as far back as none of their prices belongs to a plan."""
        mapped = {event.id: subscription for event, subscription in self.mapped}
        return tail(self.snapshots, lambda snapshot: mapped.get(snapshot[0].id) != snapshot[1])

    def test_clock(self) -> int:
        """Returns the latest time that a test clock is known to have reached, or 0 without a clock.

        Periods that release 0.1 saw are left out, because it did not follow test clocks.
        """
        seen = {(item.start, each.has_test_clock) for _, each in self.snapshots for item in each.terms.items}
        starts = [start for start, _ in seen if (start, False) not in seen]
        return max([*starts, *(invoice.created or 0 for _, invoice in self.invoices)]) if starts else 0

    def plan_item(self, terms: Terms) -> Item | None:
        """Returns the item that stands for the largest plan. Items with other prices are add-ons."""
        items = (item for item in terms.items if item.price in self.plans)
        return max(items, key=lambda item: self.size(self.plans[item.price], item.quantity), default=None)

    def plan_of(self, price: str) -> str | None:
        """Returns a price's plan, even if none of these events shows the price."""
        return self._listed.get(price) or self.plans.get(price)

    def is_paid_plan(self, price: str | None) -> bool:
        return self.plans.get(price or "", "free") != "free"

    def size(self, plan: str, seats: int) -> float:
        """Returns a plan's monthly credits for so many seats, by which plans are compared."""
        credits, given = self.plan_credits[plan], self._settings.plans.get(plan)
        return inf if credits == UNLIMITED else credits * (seats if given and given.per_seat else 1)

    def is_for_a_trial(self, line: InvoiceLine) -> bool:
        """Recognizes the line of amount 0 that marks a trial. A plan paid by coupon looks much the same."""
        if line.amount:
            return False
        return any(
            (line.start >= start and line.end == end) or (line.start == start and line.amount == 0)
            for start, end, is_under_way in self.trials
            if is_under_way or line.start <= start
        )

    @cached_property
    def trials(self) -> set[tuple[int, int | None, bool]]:
        """The start and end of each trial that a snapshot tells of, and whether it was under way then."""
        trials: set[tuple[int, int | None, bool]] = set()
        for _, subscription in self.snapshots:
            terms = subscription.terms
            trials.add((terms.trial_start or 0, subscription.trial_end, terms.status == "trialing"))
            if terms.status == "trialing":
                trials |= {(max(item.start, terms.trial_start or 0), item.end, True) for item in terms.items}
        return trials

    def _with_a_plan(self) -> list[Snapshot]:
        """Returns the snapshots that count.

        A move to a price that belongs to no plan is ignored, so the subscriber keeps the earlier plan. A
        cancellation or a failed payment on that price still counts.
        """
        has_a_plan = any(self.plan_item(subscription.terms) for _, subscription in self.snapshots)
        known: list[Snapshot] = []
        for event, subscription in self.snapshots:
            status = subscription.terms.status
            if self.plan_item(subscription.terms) or (has_a_plan and status not in LIVE):
                known.append((event, subscription))
            elif status == "past_due" and known and known[-1][1].terms.status == "active":
                terms = known[-1][1].terms.model_copy(update={"status": status})
                known.append((event, subscription.model_copy(update={"terms": terms})))
        return known

    def _learn_prices(self) -> None:
        """Finds each price's plan, by the price's id or its lookup key.

        Stripe can move a lookup key to a new price, so a price that had the key in any snapshot keeps its
        plan.
        """
        keys: list[tuple[str, str | None]] = [
            (line.price, None) for _, invoice in self.invoices for line in invoice.all_lines if line.price
        ]
        for _, subscription in self.snapshots:
            for terms in filter(None, (subscription.earlier_terms, subscription.terms)):
                keys += [(item.price, item.lookup_key) for item in terms.items]
        for price, lookup_key in keys:
            if plan := self._listed.get(price) or self._listed.get(lookup_key or ""):
                self.plans[price] = plan


def _one_copy_each(events: Sequence[StripeEvent]) -> list[tuple[StripeEvent, Invoice]]:
    """Picks one copy of each paid invoice, since a webhook and a reconciliation may both store it.

    A copy with all its lines is preferred. Next comes one that release 0.1 stored: it has no lines that
    credit time back, and learning of those later must not shorten a period that is open.
    """
    copies = of_kind(Invoice, events)
    copies.sort(key=lambda each: (not each[1].is_truncated, each[1].entries is None, -each[0].created))
    return sorted({each[1].id: each for each in copies}.values(), key=lambda each: each[1].id)


def tail(snapshots: Sequence[Snapshot], holds: Callable[[Snapshot], bool]) -> list[Snapshot]:
    """Returns the longest unbroken series of latest snapshots of which `holds` is true."""
    return list(takewhile(holds, reversed(snapshots)))[::-1]
