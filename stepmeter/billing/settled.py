"""Finds the invoices and billing periods that no rule needs any more, so that later events can skip them.

A billing period is *plain* if it was paid in full, and all time that was credited back in it was bought again
at once. The subscription then has the whole period, however many changes were invoiced in it. So the invoices
for those changes are settled. In a series of plain periods on the same terms, the first and the last give
what all of them give, so the older ones between them are settled too, with their states.

Settled events stay stored, and release 0.2 reads them as ever. `Settled` records what the judgement relied
on. Once that no longer holds, all events are read and judged again, so their order still makes no difference.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from operator import itemgetter

from pydantic import Field

from stepmeter.billing import money_back, spans, trust
from stepmeter.billing.facts import (
    LIVE,
    PAID,
    EventsByObject,
    Frozen,
    Invoice,
    Pointer,
    StripeEvent,
    SubscriptionState,
    UnpaidInvoice,
)
from stepmeter.billing.history import Cycle, History
from stepmeter.billing.paid_time import paid_time_at
from stepmeter.billing.spans import SLACK, PlanSpan
from stepmeter.billing.superseded import all_but_seats_and_period
from stepmeter.billing.timeline import Snapshot
from stepmeter.billing.windows import window
from stepmeter.core.text import digest

_LATEST_INVOICES = 10
"""These are not settled yet, so the news of their payments costs nothing more."""
_ROLLOVER_SECONDS = 62 * 86_400
"""Rollover asks for the limits of the present month and of the one before, so their periods stay."""


class Settled(Frozen):
    """What must stay true for the superseded and settled events to be left unread. It is stored."""

    owner: str = ""
    plans: dict[str, str | None] = Field(default_factory=dict)
    """The plan of each price on the states and on the settled invoices."""
    context: str = ""
    """Once invoices are settled, a digest of the anchors, the trials and whether there is a paid plan."""
    plain: frozenset[int] = frozenset()
    """The ends of the periods that stand in for settled events, and so must stay plain."""
    until: int = 0
    """The end of the last period that is settled as a whole."""
    issued_until: int = 0
    """When the last of the settled invoices was issued."""
    related: int = 0
    """How many settled events are stored under an invoice or a payment, as a refund is."""


@dataclass
class _Period:
    """Everything that ends at one moment, which is normally all that belongs to one billing period."""

    start: int
    end: int
    cycles: list[Cycle] = field(default_factory=list)
    states: list[Snapshot] = field(default_factory=list)
    invoices: dict[str, list[PlanSpan]] = field(default_factory=dict)
    """The spans that each invoice has bought in it."""
    is_plain: bool = True

    def paid_in_full_by(self) -> set[str]:
        return {id for id, bought in self.invoices.items() if not all(each.is_proration for each in bought)}


class Periods:
    """Divides one subscription's events among its billing periods, to find those that are settled."""

    def __init__(self, history: History, related: EventsByObject, owner: str, now: int) -> None:
        self._history, self._related, self._owner = history, related, owner
        self._periods: dict[int, _Period] = {}
        self._ends: defaultdict[str, set[int]] = defaultdict(set)
        """For each invoice, the ends of the periods in which it buys or credits time."""
        for cycle in history.cycles:
            self._period(cycle.item.start, cycle.item.end).cycles.append(cycle)
        for snapshot in history.snapshots:
            if (item := history.plan_item(snapshot[1].terms)) and item.end in self._periods:
                self._periods[item.end].states.append(snapshot)
        for _, invoice in history.invoices:
            self._add_invoice(invoice)
        self._plain = self._find_plain(max(now, history.test_clock(), *(e.created for e in history.events)))

    def still_allow(self, settled: Settled, judged: Collection[str]) -> bool:
        """Says whether the settled events can stay unread. `judged` are the ids that were there before."""
        history = self._history
        return (
            settled.owner == self._owner
            and settled.context in ("", self._context())
            and all(history.plan_of(price) == plan for price, plan in settled.plans.items())
            and settled.plain <= self._plain.keys()
            and not any(self._reaches_back(each, settled) for each in history.events if each.id not in judged)
        )

    def judge(
        self, last: Settled, states: Mapping[str, bool], kept: Collection[str]
    ) -> tuple[set[str], Settled | None]:
        """Returns the ids of the events that are settled now, and the record of all that have been so far.

        `states` are those that `superseded.py` has judged. The events in `kept` are never settled.
        """
        history, kept = self._history, {*kept, *self._telling_events()}
        events = self._events_by_invoice()
        free = {each.id: each for each in self._older_invoices(events, kept, last.until)}
        in_full = Counter(id for period in self._periods.values() for id in period.paid_in_full_by())
        invoices = [each for each in free.values() if each.id not in in_full and not each.is_renewal]
        plain, gone, ids = set(last.plain), set(), set()
        for before, period, after in self._between_their_like():
            paying = period.paid_in_full_by()
            bills = trust.invoices_of(history, period.cycles[0])
            own = {event.id for event, _ in period.states}
            if (
                all(id in free and in_full[id] == 1 for id in paying)
                and all(bill.id in paying for _, bill in bills)
                and all(event.id in states for event, _ in period.states + after.states)
                and own.isdisjoint(kept)
            ):
                invoices += [free[id] for id in paying]
                plain |= {before.end, after.end}
                gone.add(period.end)
                ids |= own
        if not (invoices or last.owner) and all(states.values()):
            return set(), None
        leaving = [event for invoice in invoices for event in events[invoice.id]]
        prices = {line.price for invoice in invoices for line in invoice.all_lines if line.price}
        prices |= {item.price for _, state in history.snapshots for item in state.terms.items}
        plain |= {end for invoice in invoices for end in self._ends[invoice.id]} & self._plain.keys()
        return ids | {event.id for event in leaving}, Settled(
            owner=self._owner,
            plans=last.plans | {price: history.plan_of(price) for price in prices},
            context=self._context() if invoices else last.context,
            plain=frozenset(plain - gone),
            until=max([last.until, *gone]),
            issued_until=max([last.issued_until, *(invoice.created or 0 for invoice in invoices)]),
            related=last.related + len({each.id for each in leaving} - {each.id for each in history.events}),
        )

    def _period(self, start: int, end: int) -> _Period:
        period = self._periods.setdefault(end, _Period(start, end))
        period.start = min(period.start, start)
        return period

    def _add_invoice(self, invoice: Invoice) -> None:
        bought, credited = spans.of_invoice(self._history, invoice, self._related)
        for span in bought:
            self._period(span.start, span.end).invoices.setdefault(invoice.id, []).append(span)
        not_bought_again = Counter((each.start, each.end) for each in credited)
        not_bought_again -= Counter((each.start, each.end) for each in bought if each.is_proration)
        for start, end in not_bought_again:
            self._period(start, end).is_plain = False
        self._ends[invoice.id] = {each.end for each in bought + credited}

    def _find_plain(self, now: int) -> dict[int, _Period]:
        """Returns the plain periods in their order, by their ends."""
        history = self._history
        paid, credited = spans.bought(history, self._related)
        paid += trust.trusted(history, paid, now)
        paid_time = paid_time_at(history, spans.without(paid, credited), credited, now)
        series = paid_time.series if paid_time else []
        lapses = [event.created for event, state in history.snapshots if state.terms.status not in PAID]
        ordered = sorted(self._periods.values(), key=lambda each: (each.start, each.end))
        plain, reached = [], 0
        for period, following in zip(ordered, [*ordered[1:], None], strict=False):
            overlaps = period.start < reached or (following is not None and following.start < period.end)
            reached = max(reached, period.end)
            begun = bisect_right(series, period.start, key=itemgetter(0))
            has_lapse = any(period.start <= each <= period.end for each in lapses)
            if begun and not overlaps and not has_lapse and self._is_paid_whole(period, *series[begun - 1]):
                plain.append(period)
        # Unless a subscription is active, it has the plan that it last paid for, by whichever invoice.
        is_active = bool(plain) and history.mapped[-1][1].terms.status == "active"
        return {each.end: each for each in (plain if is_active else plain[:-1])}

    def _is_paid_whole(self, period: _Period, opens_at: int, anchor: int) -> bool:
        """Says whether a period is paid in full and restarts nothing. Its months count from `anchor`."""

        def fits(span: PlanSpan) -> bool:
            if span.is_proration:
                is_at_an_anchor = any(abs(each - span.start) <= SLACK for each in self._history.anchors)
                return period.start + SLACK < span.start < period.end and not is_at_an_anchor
            continues = span.is_renewal and opens_at < span.start
            return span.start == period.start and (continues or window(anchor, span.start)[0] == span.start)

        return (
            period.is_plain
            and {(each.item.start, each.terms.anchor) for each in period.cycles} == {(period.start, anchor)}
            and bool(period.paid_in_full_by())
            and all(fits(span) for bought in period.invoices.values() for span in bought)
        )

    def _between_their_like(self) -> Iterator[tuple[_Period, _Period, _Period]]:
        """Yields each older plain period with its neighbours, if all three are active on equal terms."""
        billed = [self._plain.get(cycle.item.end) for cycle in self._history.cycles_as_billed]
        latest = max((each.start for each in self._plain.values()), default=0)
        for before, period, after in zip(billed, billed[1:], billed[2:], strict=False):
            if before and period and after and period.end == after.start < latest - _ROLLOVER_SECONDS:
                states = [*before.states, *period.states, *after.states]
                shapes = {shape for each in states for shape in all_but_seats_and_period(each)}
                if len(shapes) == 1 and before.states and states[0][1].terms.status == "active":
                    yield before, period, after

    def _older_invoices(
        self, events: Mapping[str, list[StripeEvent]], kept: Collection[str], until: int
    ) -> Iterator[Invoice]:
        """Yields the invoices that lie wholly in plain periods, and whose payment was not withdrawn."""
        invoices = sorted((each for _, each in self._history.invoices), key=lambda each: each.created or 0)
        for invoice in invoices[:-_LATEST_INVOICES]:
            ends = self._ends[invoice.id]
            if (
                invoice.entries is not None
                and not invoice.is_truncated  # The plan that it paid for is then taken from the states.
                and ends
                and all(end in self._plain or end == until for end in ends)
                and money_back.of_invoice(invoice, self._related)[1] is None
                and not any(each.id in kept for each in events[invoice.id])
            ):
                yield invoice

    def _events_by_invoice(self) -> dict[str, list[StripeEvent]]:
        """Returns each paid invoice's copies, its news from before it was paid, and that of its money."""
        found: dict[str, list[StripeEvent]] = {}
        for _, invoice in self._history.invoices:
            ids = (invoice.id, *money_back.payment_ids([invoice], self._related))
            found[invoice.id] = [event for id in ids for event in self._related.get(id, ())]
        for event in self._history.events:
            if isinstance(event.fact, Invoice | UnpaidInvoice) and event.fact.id in found:
                found[event.fact.id].append(event)
        return found

    def _telling_events(self) -> set[str]:
        """Returns the latest event, and the first to show each customer, organization and Stripe mode."""
        firsts = {
            (fact.customer_id, fact.account_id, getattr(fact, "organization_id", None), each.live_mode): each
            for each in reversed(self._history.events)
            if not isinstance(fact := each.fact, Pointer)
        }
        everything = (each for own in self._related.values() for each in own)
        return {each.id for each in (*firsts.values(), max(everything, key=lambda each: each.created))}

    def _reaches_back(self, event: StripeEvent, settled: Settled) -> bool:
        """Says whether a new event is about a settled period, or may be a copy of a settled invoice."""
        history, fact = self._history, event.fact
        if isinstance(fact, SubscriptionState):
            item = history.plan_item(fact.terms)
            return item is not None and item.start < settled.until
        if isinstance(fact, Invoice):
            if (fact.is_truncated or event.asked_at) and (fact.created or 0) <= settled.issued_until:
                return True
            bought, credited = spans.of_invoice(history, fact, self._related)
            return any(each.start < settled.until for each in bought + credited)
        return isinstance(fact, UnpaidInvoice) and fact.opens_at < settled.until

    def _context(self) -> str:
        history = self._history
        latest = history.mapped[-1][1].terms if history.mapped else None
        item = history.plan_item(latest) if latest and latest.status in LIVE else None
        is_on_a_plan = item is not None and history.is_paid_plan(item.price)
        return digest(sorted(history.anchors), sorted(map(str, history.trials)), is_on_a_plan)
