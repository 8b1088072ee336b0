"""What a set of Stripe events entitles an organization to. Their order and duplicates cannot matter."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import takewhile
from math import inf
from typing import Any

from stepmeter.billing.facts import (
    LIVE,
    NEVER_LIVE,
    PAID,
    Event,
    Frozen,
    Invoice,
    Item,
    Subscription,
    Terms,
    of_kind,
)
from stepmeter.billing.timeline import Snapshot, in_order
from stepmeter.billing.windows import window
from stepmeter.core.checks import UNLIMITED
from stepmeter.records import QuotaType
from stepmeter.settings import Settings


class Entitlement(Frozen):
    quota_type: QuotaType
    plan: str
    anchor: int
    opens_at: int
    paid_through: int | None = None
    resumed_at: int | None = None
    """Set if the plan came back within a window that it had already opened."""
    subscription_id: str
    status: str
    price: str | None = None
    price_plan: str | None = None
    price_credits: int = 0
    """With the two above, what the subscriber keeps if the price or its plan leaves the settings."""


def entitlement(settings: Settings, events: Iterable[Event], last: Entitlement | None) -> Entitlement | None:
    """None if no subscription has a say. `last` only vouches for a price that has left the settings."""
    by_subject = defaultdict(list)
    for event in events:
        if isinstance(event.fact, Subscription | Invoice):
            by_subject[event.fact.subject_id].append(event)
    histories = [History(settings, each, last) for each in by_subject.values()]
    claims = [(claim, history) for history in histories if (claim := history.entitlement())]

    def size(each: tuple[Entitlement, History]) -> tuple[float, ...]:
        claim, history = each
        if claim.quota_type == "free":
            return 0, claim.anchor
        # Between equals the newer wins, so that the end of the older changes nothing.
        return 2 if claim.quota_type == "paid" else 1, _size(claim.price_credits), history.created

    best = max(claims, key=lambda each: (size(each), each[0].subscription_id), default=None)
    return best[0] if best else None


def _size(credits: int) -> float:
    return inf if credits == UNLIMITED else credits


class History:
    """The events of one subscription."""

    def __init__(self, settings: Settings, events: Sequence[Event], last: Entitlement | None = None) -> None:
        self._credits = {name: plan.credits for name, plan in settings.plans.items()}
        if last and last.price_plan:
            self._credits.setdefault(last.price_plan, last.price_credits)
        self._invoices = [invoice for _, invoice in of_kind(Invoice, events)]
        self._all = [each for each in in_order(events) if each[1].terms.status not in NEVER_LIVE]
        self.created = min((subscription.created for _, subscription in self._all), default=0)
        self._plans = self._plans_by_price(settings, last)
        has_a_plan = any(self._plan_item(subscription.terms) for _, subscription in self._all)
        self._known = [
            (event, subscription)
            for event, subscription in self._all
            if self._plan_item(subscription.terms) or (has_a_plan and subscription.terms.status not in LIVE)
        ]

    def with_unknown_price(self) -> list[Snapshot]:
        """The latest snapshots, as far back as their prices belong to no plan."""
        return _tail(self._all, lambda snapshot: snapshot not in self._known)

    def entitlement(self) -> Entitlement | None:
        if not self._known:
            return None
        subscription = self._known[-1][1]
        terms, item = subscription.terms, self._plan_item(subscription.terms)
        source: dict[str, Any] = {"subscription_id": subscription.id, "status": terms.status}
        if terms.status not in LIVE or item is None:
            event, first = _tail(self._known, lambda each: each[1].terms.status not in LIVE)[0]
            start = first.ended_at or event.created
            return Entitlement(quota_type="free", plan="free", anchor=start, opens_at=start, **source)
        plan = self._plans[item.price]
        source |= {"price": item.price, "price_plan": plan, "price_credits": self._credits[plan]}
        if terms.status == "trialing":
            trial = _tail(self._known, lambda each: each[1].terms.status == "trialing")
            start = min(each.terms.trial_start or self._start(each.terms) for _, each in trial)
            return Entitlement(
                quota_type="trial",
                plan="trial",
                anchor=start,
                opens_at=start,
                paid_through=item.end,
                **source,
            )
        run = _tail(self._known, lambda each: _runs_from(terms.anchor, each[1].terms))
        seen = [each for _, snapshot in run for each in (snapshot.terms, snapshot.earlier_terms) if each]
        opens_at = min(self._start(each) for each in seen if _runs_from(terms.anchor, each))
        return Entitlement(
            quota_type="paid",
            plan=plan,
            anchor=terms.anchor,
            opens_at=opens_at,
            paid_through=window(terms.anchor, max(opens_at, self.paid_until(terms.anchor) - 1))[1],
            resumed_at=self._resumed_at(run),
            **source,
        )

    def paid_until(self, anchor: int) -> int:
        return max((end for invoice in self._invoices for end in self._ends(invoice, anchor)), default=0)

    def _ends(self, invoice: Invoice, anchor: int) -> Iterator[int]:
        items = [item for _, subscription in self._known for item in subscription.terms.items]
        add_ons = {item.price for item in items} - self._plans.keys()
        for line in invoice.lines:
            # Time bought before the cycle was restarted has been credited back.
            is_superseded = line.start < anchor < line.end
            # Paying for an upgrade within a window does not pay for the window.
            is_top_up = line.is_proration and line.end <= window(anchor, line.start)[1]
            if not (is_superseded or is_top_up or line.price in add_ons):
                yield line.end
        if invoice.opens_at is not None:
            cycles = (item for item in items if item.price in self._plans and item.start == invoice.opens_at)
            yield from (cycle.end for cycle in cycles if not cycle.start < anchor < cycle.end)
            if invoice.is_renewal:
                yield invoice.opens_at + 1

    def _resumed_at(self, run: list[Snapshot]) -> int | None:
        before = self._known[: -len(run)]
        lapse = _tail(before, lambda each: each[1].terms.status not in LIVE)
        if not 0 < len(lapse) < len(before):
            return None
        last, anchor = before[-len(lapse) - 1][1].terms, run[0][1].terms.anchor
        stopped, resumed = lapse[0][0].created, run[0][0].created
        was_open = last.status == "active" and last.anchor == anchor
        return resumed if was_open and window(anchor, stopped) == window(anchor, resumed) else None

    def _plans_by_price(self, settings: Settings, last: Entitlement | None) -> dict[str, str]:
        """A lookup key vouches for its price in every snapshot, because Stripe can move it to a new one."""
        listed = {key: name for name, plan in settings.plans.items() for key in plan.stripe_prices}
        plans = {}
        if last and last.price and last.price_plan:
            plans[last.price] = last.price_plan
        for _, subscription in self._all:
            for item in subscription.terms.items:
                if plan := listed.get(item.price) or listed.get(item.lookup_key or ""):
                    plans[item.price] = plan
        return plans

    def _plan_item(self, terms: Terms) -> Item | None:
        items = (item for item in terms.items if item.price in self._plans)
        return max(items, key=lambda item: _size(self._credits[self._plans[item.price]]), default=None)

    def _start(self, terms: Terms) -> int:
        item = self._plan_item(terms)
        return item.start if item else max((each.start for each in terms.items), default=terms.anchor)


def _runs_from(anchor: int, terms: Terms) -> bool:
    return terms.status in PAID and terms.anchor == anchor


def _tail(snapshots: list[Snapshot], holds: Callable[[Snapshot], bool]) -> list[Snapshot]:
    return list(takewhile(holds, reversed(snapshots)))[::-1]
