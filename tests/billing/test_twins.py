"""Two organizations get the same Stripe events. One reads them all each time, and the two never differ."""

import random
from datetime import timedelta

import pytest

from stepmeter.billing import effects, settled, superseded
from stepmeter.billing.windows import as_time, months_after
from stepmeter.testing.stripe import refund_event
from tests.billing.account import START, Account
from tests.billing.story import SETTINGS, Story, line, prorated, seconds

PLANS = {name: plan | {"rollover": {}} for name, plan in SETTINGS["plans"].items()}
pytestmark = pytest.mark.stepmeter(plans=PLANS)

_ROWS = (
    "SELECT entitlement FROM stepmeter.stripe_entitlements WHERE organization_id = %s",
    """SELECT plan, credit_limit, custom_limit, seats, paid_through, unrolled_period -> 'lowest_limit'
    FROM stepmeter.organizations WHERE id = %s""",
    """SELECT ended_at, credits, forfeited, is_unpaid FROM stepmeter.rollovers
    WHERE organization_id = %s AND quota_type = 'paid' ORDER BY 1, 2""",
    """SELECT starts_at, ends_at, rolled FROM stepmeter.periods
    WHERE organization_id = %s AND quota_type = 'paid' ORDER BY 1""",
    """SELECT source_id, kind, plan, amount, starts_at, ends_at, paid_at FROM stepmeter.revenue
    WHERE organization_id = %s ORDER BY 1, 2, 3, 4, 5""",
    """SELECT event_id, problem FROM stepmeter.stripe_events
    WHERE problem IS NOT NULL AND strpos(event_id, %s) > 0 ORDER BY 1""",
)


class Subscriber:
    """Draws the life of one subscription. The same seed gives the same life under any name."""

    def __init__(self, organization, number, seed):
        self.draw = draw = random.Random(f"{seed} {number}")
        self.story = Story(f"{organization}{number}")
        self.story.customer = f"cus_{organization}"
        self.plans = ["team", draw.choice(["growth", "growth", "starter", "free", "unknown"])]
        self.lapses = draw.sample(["past_due", "past_due", "unpaid", "paused", "trialing"], 2)
        self.months, self.plan, self.seats, self.status = draw.choice([1, 1, 12]), "team", 10, "active"
        self.now = self.anchor = START + timedelta(days=number)
        self.cycles, self.refunded, self.invoices = 1, {}, []
        id = f"sub_{self.story.name}"
        self._link(self.story.subscribe("team", self.now, self.ends, quantity=10, subscription=id))

    @property
    def ends(self):
        return as_time(months_after(seconds(self.anchor), self.cycles * self.months))

    def live(self, steps):
        acts = [self.change_seats, self.change_plan, self.change_status, self.refund, self.contest]
        weights = [self.draw.choice([0, 1, 4]) + least for least in (3, 0, 0, 1, 0)]
        longest_hours = self.draw.choice([10, 10, 60, 1500])
        for _ in range(steps):
            self.now += timedelta(hours=self.draw.randint(1, longest_hours) * (self.draw.random() > 0.05))
            if self.now >= self.ends:
                self.renew()
            else:
                self.draw.choices([*acts, self.restart], [*weights, 0.1])[0]()
        if self.draw.random() < 0.2:
            self.story.change(self.now, "deleted")
        else:
            self.status = "active"
            self.renew()
        return self.story.events

    def renew(self):
        self.now, self.cycles = self.ends, self.cycles + 1
        self._link(self.story.renew(self.now, self.ends, self.draw.random() < 0.9, status=self.status))

    def restart(self):
        unused = prorated(self.plan, self.now, self.ends, -100, self.seats)
        self.anchor, self.cycles = self.now, 1
        self.story.change(self.now, anchor=self.now, period_end=self.ends, status=self.status)
        self._link(self.story.invoice(self.now, unused, line(self.plan, self.now, self.ends)))

    def change_seats(self):
        self._change(self.plan, self.draw.randint(1, 30))

    def change_plan(self):
        self._change(self.draw.choice(self.plans), self.seats)

    def change_status(self):
        self.status = self.draw.choice(self.lapses if self.status == "active" else ["active", *self.lapses])
        self.story.change(self.now, status=self.status)

    def refund(self):
        """Half of an invoice goes back, so the second refund makes a whole one. Some refunds fail later."""
        invoice = self.draw.choice(self.invoices[:6])
        id, total = invoice["id"], invoice["total"]
        so_far = self.refunded.get(id, 0)
        if so_far and self.draw.random() < 0.3:
            self.refunded[id] -= total // 2
            self._news("refund.failed", id, f"re_{id}_{seconds(self.now)}", "failed", total // 2)
        elif so_far < total:
            self.refunded[id] = so_far = so_far + total // 2
            self.story.add(refund_event(session=id, amount=total, amount_refunded=so_far, at=self.now))

    def contest(self):
        invoice = self.draw.choice(self.invoices)
        id, outcome = invoice["id"], self.draw.choice(["won", "lost", "credit note"])
        if outcome == "credit note":
            self.story.event(self.now, "credit_note.created", id=f"cn_{id}", invoice=id, amount=100)
        else:
            self._news("charge.dispute.closed", id, f"du_{id}", outcome, invoice["total"])

    def _news(self, type, invoice_id, id, status, amount):
        self.story.event(
            self.now, type, id=id, payment_intent=f"pi_{invoice_id}", status=status, amount=amount
        )

    def _change(self, plan, seats):
        unused = prorated(self.plan, self.now, self.ends, -100, self.seats)
        self.plan, self.seats = plan, seats
        self.story.change(self.now, plan=plan, quantity=seats, status=self.status)
        if self.draw.random() < 0.5:
            self._link(self.story.invoice(self.now, unused, prorated(plan, self.now, self.ends, 500, seats)))

    def _link(self, invoice):
        if invoice:
            self.invoices.append(invoice)
            id = invoice["id"]
            payment = {"payment_intent": f"pi_{id}"}
            self.story.event(self.now, "invoice_payment.paid", id=f"ip_{id}", invoice=id, payment=payment)


def arrivals(organization, seed):
    """The events of one or two subscriptions. A few of them come late, or twice."""
    draw = random.Random(seed)
    count = draw.choice([1, 1, 2])
    lives = (Subscriber(organization, number, seed).live(40 // count) for number in range(count))
    events = sorted((event for life in lives for event in life), key=lambda event: event["created"])
    for _ in range(draw.choice([2, 8])):
        early, late = sorted(draw.sample(range(len(events)), 2))
        events.insert(late, events.pop(early) if draw.random() < 0.8 else events[early])
    return events


async def billing_of(account):
    name, status = account.organization, await account.quota.status()
    rows = [account.books.sql(statement, name) for statement in _ROWS]
    # The clock runs on between the twins, and a free period can begin at the present moment.
    period = (status.period_start, status.period_end) if status.plan != "free" else status.plan
    return [repr(each).replace(name, "twin") for each in (*rows, period, status.remaining)]


@pytest.fixture
async def twins(meter, books, monkeypatch):
    """Acme leaves all but its two latest states and invoices unread if it can. Globex reads every event."""
    judge = effects._judge

    def only_for_acme(own, history, owner, now):
        return judge(own, history, owner, now) if owner == "acme" else ({}, None)

    monkeypatch.setattr(effects, "_judge", only_for_acme)
    monkeypatch.setattr(superseded, "_LATEST_STATES", 2)
    monkeypatch.setattr(settled, "_LATEST_INVOICES", 2)
    books.set_clock(START)
    for name in ("acme", "globex"):
        await meter.organizations.create(name, stripe_customer_id=f"cus_{name}")
    return Account(meter, books, "acme"), Account(meter, books, "globex")


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 22])
async def test_unread_events_change_nothing(twins, meter, books, seed):
    (acme, globex), now, unread = twins, 0, 0
    for ours, theirs in zip(arrivals("acme", seed), arrivals("globex", seed), strict=True):
        now = max(now, ours["created"])
        books.set_clock(as_time(now + 600))
        await acme.receive(ours)
        await globex.receive(theirs)
        assert await billing_of(acme) == await billing_of(globex), ours["id"]
        unread += len(books.sql("SELECT FROM stepmeter.stripe_events WHERE NOT is_needed"))
    assert unread

    for days in (20, 70, 400):
        books.set_clock(as_time(now) + timedelta(days=days, minutes=10))
        await meter.billing.retry()
        assert await billing_of(acme) == await billing_of(globex), days
