"""An event reads neither the settled invoices nor the settled periods, and gives the same result."""

import cProfile
import random
from collections import Counter
from datetime import timedelta
from functools import partial
from itertools import pairwise

import pytest

from stepmeter import Settings, Stepmeter
from stepmeter.billing import effects, money_back, superseded
from stepmeter.billing.facts import Invoice, by_object, of_kind
from stepmeter.billing.history import History
from stepmeter.billing.payloads import read_event
from stepmeter.billing.readings import ObjectEvents
from stepmeter.billing.settled import Periods
from stepmeter.billing.windows import as_time, months_after
from stepmeter.testing.stripe import refund_event
from tests.billing.account import START, Account, day
from tests.billing.story import Story, line, prorated, seconds
from tests.billing.test_long_history import PLANS, give_money_back, hour, outcome
from tests.past import add_stripe_events, rows_read_by

pytestmark = pytest.mark.stepmeter(plans=PLANS)
NEXT_YEAR = day(1, 10, year=2028)


def month(n, anchor=START):
    return as_time(months_after(seconds(anchor), n))


def link(story, invoice, at):
    """Stripe names the payment of an invoice in an event of its own."""
    id = invoice["id"]
    story.event(at, "invoice_payment.paid", id=f"ip_{id}", invoice=id, payment={"payment_intent": f"pi_{id}"})
    return invoice


def change_seats(story, at, seats, until):
    was = story.last["data"]["object"]["items"]["data"][0]
    plan = was["price"]["id"].removeprefix("price_")
    story.change(at, quantity=seats)
    unused = prorated(plan, at, until, -100, quantity=was["quantity"])
    return link(story, story.invoice(at, unused, prorated(plan, at, until, 300, quantity=seats)), at)


def renew(story, at, until, pending, is_paid, status):
    """The invoice is finalized first. It may also bill the `pending` changes of the period before."""
    story.renew(at, until, pays=False, status=status)
    item = story.last["data"]["object"]["items"]["data"][0]
    cycle = line(item["price"]["id"].removeprefix("price_"), at, until, quantity=item["quantity"])
    invoice = story.invoice(at, *pending, cycle, reason="subscription_cycle")
    payment = story.steps.pop()
    story.add(payment | {"type": "invoice.finalized", "data": {"object": invoice | {"status": "open"}}})
    return [link(story, story.add(payment), at)] if is_paid else []


def with_seat_changes(changes, until=NEXT_YEAR):
    story = Story("acme")
    invoices = [link(story, story.subscribe("team", until=until, quantity=10), START)]
    invoices += [change_seats(story, hour(n), 10 + n % 7, until) for n in range(1, changes + 1)]
    return story, invoices


def with_renewals(renewals):
    story = Story("acme")
    invoices = [link(story, story.subscribe("team", quantity=10), START)]
    invoices += [link(story, story.renew(month(n)), month(n)) for n in range(1, renewals + 1)]
    return story, invoices


def with_plan_changes(changes):
    story, invoices = with_seat_changes(0)
    for n in range(1, changes + 1):
        was, plan = ("team", "growth") if n % 2 else ("growth", "team")
        story.change(hour(n), plan=plan)
        lines = prorated(was, hour(n), NEXT_YEAR, -100, 10), prorated(plan, hour(n), NEXT_YEAR, 300, 10)
        invoices.append(link(story, story.invoice(hour(n), *lines), hour(n)))
    return story, invoices


def with_status_changes(changes, status):
    story, invoices = with_seat_changes(0)
    for n in range(1, changes + 1):
        story.change(hour(n), status=status if n % 2 else "active")
    return story, invoices


def with_partial_refunds(changes):
    story, invoices = with_seat_changes(0)
    for n in range(1, changes + 1):
        invoices.append(change_seats(story, hour(n), 10 + n % 7, NEXT_YEAR))
        story.add(refund_event(session=invoices[-1]["id"], amount=200, amount_refunded=50, at=hour(n)))
    return story, invoices


async def settle(acme, story, fresh=0):
    """Stores a story, and applies it in one go. Returns its last `fresh` events, which have not come yet."""
    events = story.events[: len(story.events) - fresh]
    acme.books.set_clock(as_time(story.events[-1]["created"]))
    add_stripe_events(acme.books, "acme", events[1:])
    await acme.receive(events[0])
    assert acme.books.sql("SELECT FROM stepmeter.stripe_subjects WHERE settled IS NOT NULL")
    return story.events[len(events) :]


def earned(books):
    rows = books.sql("SELECT organization_id, plan, sum(amount) FROM stepmeter.revenue GROUP BY 1, 2")
    return [tuple(row.values()) for row in rows]


@pytest.mark.parametrize("told", [with_seat_changes, with_renewals])
async def test_an_event_reads_few_rows_after_many_invoices(acme, meter, books, told, monkeypatch):
    story, invoices = told(150)
    *_, state, invoice, payment = fresh = await settle(acme, story, fresh=12)
    await acme.receive(*fresh[:-3])
    books.sql("VACUUM ANALYZE")
    # The tables are so small here that PostgreSQL would rather read them whole than use an index.
    monkeypatch.setenv("PGOPTIONS", "-c enable_seqscan=off")

    read = [await rows_read_by(meter, books, acme.receive(each)) for each in (state, invoice, payment)]

    assert max(each["stripe_events"] + each["revenue"] for each in read) < 120
    seats = state["data"]["object"]["items"]["data"][0]["quantity"]
    assert (await acme.standing())[:2] == ("team", 300 * seats)
    assert earned(books) == [("acme", "team", sum(each["total"] for each in invoices))]


@pytest.mark.parametrize(
    ("told", "refunded"),
    [
        (with_plan_changes, 0),
        (partial(with_status_changes, status="past_due"), 0),
        (partial(with_status_changes, status="paused"), 0),
        (with_partial_refunds, 200 * 50),
    ],
    ids=["plan", "past due", "paused", "refunds"],
)
async def test_an_event_reads_few_rows_after_many_changes(acme, meter, books, told, refunded, monkeypatch):
    story, invoices = told(200)
    fresh = await settle(acme, story, fresh=4)
    books.sql("VACUUM ANALYZE")
    monkeypatch.setenv("PGOPTIONS", "-c enable_seqscan=off")

    read = [await rows_read_by(meter, books, acme.receive(each)) for each in fresh]

    assert max(each["stripe_events"] + each["revenue"] for each in read) < 170
    assert sum(amount for *_, amount in earned(books)) == sum(each["total"] for each in invoices) - refunded


async def test_a_second_refund_of_a_settled_invoice_withdraws_its_payment(acme, books):
    story, invoices = with_partial_refunds(20)
    await settle(acme, story)
    assert books.sql("SELECT FROM stepmeter.stripe_events WHERE NOT is_needed AND type = 'charge.refunded'")

    await acme.receive(refund_event(session=invoices[3]["id"], amount=200, amount_refunded=200, at=hour(21)))

    assert earned(books) == [("acme", "team", 2500 + 19 * 150)]


@pytest.mark.parametrize("told", [with_seat_changes, with_renewals])
@pytest.mark.parametrize("by_release_0_2", [False, True])
async def test_a_refund_of_a_settled_invoice_lowers_the_revenue(acme, books, told, by_release_0_2):
    story, invoices = told(20)
    await settle(acme, story)
    old = invoices[3]
    refund = refund_event(session=old["id"], amount=old["total"], amount_refunded=old["total"])

    if by_release_0_2:
        add_stripe_events(books, None, [refund])
    await acme.receive(story.events[0] if by_release_0_2 else refund)

    assert earned(books) == [("acme", "team", sum(each["total"] for each in invoices if each is not old))]


async def test_the_revenue_of_settled_invoices_follows_a_price_to_its_new_plan(acme, books, configure):
    story, invoices = with_renewals(20)
    await settle(acme, story)
    moved = {"team": {"credits": 1, "stripe_prices": []}, "growth": {"stripe_prices": ["price_team"]}}

    async with Stepmeter(configure(plans=moved)) as restarted:
        await Account(restarted, books).receive(story.events[0])

    assert earned(books) == [("acme", "growth", 2500 * len(invoices))]


async def test_the_revenue_of_settled_invoices_follows_the_subscription_to_its_new_owner(acme, meter, books):
    story, invoices = with_renewals(20)
    await settle(acme, story)
    await meter.organizations.create("globex")

    story.change(month(20) + timedelta(days=1), organization_id="globex")
    await acme.receive(story.events[-1])

    assert earned(books) == [("globex", "team", 2500 * len(invoices))]


async def test_a_failed_renewal_keeps_the_seats_that_were_last_paid_for(acme):
    story, _ = with_seat_changes(0, day(2, 10))
    for n, seats in enumerate([*range(50, 30, -1), *[3] * 12], 1):
        change_seats(story, hour(n), seats, day(2, 10))
    await settle(acme, story)

    story.renew(day(2, 10), pays=False, status="past_due", quantity=40)
    acme.books.set_clock(day(2, 11))
    await acme.receive(story.events[-1])

    assert (await acme.standing())[:2] == ("team", 3 * 300)


async def test_a_change_in_the_first_second_of_a_yearly_plans_month_keeps_the_rest_of_the_year(acme):
    story, _ = with_seat_changes(0)
    change_seats(story, month(2), 20, NEXT_YEAR)

    await acme.receive(*story.events)

    assert await acme.standing(day(6, 11)) == ("team", 20 * 300, 0, day(6, 10))


def long_story(seed):
    """Many renewals and invoiced changes, with now and then anything else that can happen."""
    draw, story = random.Random(seed), Story(f"long{seed}")
    anchor, cycle = draw.choice([START, day(1, 31)]), draw.choice([1, 1, 1, 12, "week"])
    trouble, busy = draw.choice([0, 0.01, 0.04]), 0.9 if cycle == 12 else draw.choice([0, 0.4, 0.8])

    def end_of(number):
        return anchor + timedelta(weeks=number) if cycle == "week" else month(number * cycle, anchor)

    now, number, status, pending, bills_at_once = anchor, 1, "active", [], draw.random() < 0.7
    fields = {"collection_method": "send_invoice", "days_until_due": 30} if draw.random() < 0.2 else {}
    invoices = [story.subscribe("team", at=anchor, until=end_of(1), quantity=10, fields=fields)]
    for _ in range(50):
        ends, step = end_of(number), timedelta(hours=draw.choice([0, *[1, 7, 24] * 9]))
        plan = story.last["data"]["object"]["items"]["data"][0]["price"]["id"].removeprefix("price_")
        if now + step >= ends or draw.random() > busy:
            now, number = ends, number + 1
            invoices += renew(story, now, end_of(number), pending, draw.random() > trouble, status)
            pending = []
            continue
        now += step
        if draw.random() > 4 * trouble:
            if bills_at_once:
                invoices.append(change_seats(story, now, draw.randint(1, 50), ends))
            else:
                story.change(now, quantity=draw.randint(1, 50))
                pending += [prorated(plan, now, ends, -100), prorated(plan, now, ends)]
            continue
        match draw.choice(["money back", "status", "plan", "restart", "credit"]):
            case "money back":
                give_money_back(story, draw, draw.choice(invoices), now)
            case "status":
                status = draw.choice(["active", "active", "past_due", "paused", "trialing"])
                story.change(now, status=status)
            case "plan":
                story.change(now, plan=(other := draw.choice(["team", "growth", "free", "unknown"])))
                story.invoice(now, prorated(plan, now, ends, -100), prorated(other, now, ends))
            case "restart":
                anchor, number = now, 1
                story.change(now, anchor=now, period_start=now, period_end=end_of(1))
                story.invoice(now, prorated(plan, now, ends, -100), line(plan, now, end_of(1)))
            case "credit":
                story.invoice(now, prorated(plan, now, ends, -100))
    if draw.random() < 0.5:
        story.change(now + timedelta(minutes=1), status=draw.choice(["past_due", "canceled", "trialing"]))
    events = [read_event(event) for event in story.events]
    for _ in range(draw.choice([0, 3, 10])):
        early, late = sorted(draw.sample(range(len(events)), 2))
        events.insert(late, events.pop(early))
    return events


class Reader:
    """Keeps the marks of one subscription's events in memory, as `readings.py` does in the database."""

    def __init__(self, settings):
        self.settings, self.marks, self.settled = settings, {}, None

    def apply(self, events, now):
        """Returns the events that had to be read."""
        own = [each for each in events if each.fact.object_id.startswith("sub_")]
        read = self._with_related([each for each in own if self.marks.get(each.id, True)], events)
        judged = {id for id, is_needed in self.marks.items() if is_needed}
        if superseded.has_late_state(read.events, judged) or not self._holds(read, own, events, judged, now):
            self.settled, read = None, self._with_related(own, events)
        marks, self.settled = effects._judge(read, History(self.settings, read.events), "acme", now)
        self.marks |= marks
        return read.events + read.related_events

    def _holds(self, read, own, events, judged, now):
        if self.settled is None:
            return False
        related = self._with_related(own, events).related_events
        has_news = any(self.marks.get(each.id, True) for each in related if each not in read.related_events)
        periods = Periods(History(self.settings, read.events), read.by_object(), "acme", now)
        return not has_news and periods.still_allow(self.settled, judged)

    def _with_related(self, own, events):
        invoices = [each for _, each in of_kind(Invoice, own)]
        ids = {each.id for each in invoices} | money_back.payment_ids(invoices, by_object(events))
        related = [each for each in events if each.fact.object_id in ids]
        return ObjectEvents("sub", [], own, sorted(ids), related, self.settled)


def result(settings, events, now, invoice_ids):
    """The entitlement, the revenue of some invoices, and what rollover asks about the last two months."""
    given, earnings, *windows = outcome(settings, events, now)
    if windows:
        windows[0] = sorted(windows[0].items())[-2:]
    return given, Counter(each for each in earnings.elements() if each.source_id in invoice_ids), windows


def check_story(settings, seed, every):
    """Returns how many events of each kind were left unread in the end."""
    events, reader = long_story(seed), Reader(settings)
    for before, count in pairwise([0, *range(every, len(events), every), len(events)]):
        now = max(each.created for each in events[:count])
        read = reader.apply(events[:count], now)
        assert all(each in read for each in events[before:count] if each.fact.object_id.startswith("sub_"))
        ids = {each.id for _, each in of_kind(Invoice, read)}
        for moment in (now, now + 45 * 86_400):
            assert result(settings, read, moment, ids) == result(settings, events[:count], moment, ids), seed
    return Counter(each.fact.kind for each in events if each not in read)


def test_the_events_that_are_read_give_what_all_events_give():
    settings = Settings.load(env={}, plans=PLANS)

    left_out = sum((check_story(settings, seed, every=17) for seed in range(10)), Counter())

    assert min(left_out[kind] for kind in ("subscription", "invoice", "invoice_payment", "bill")) > 50


@pytest.mark.parametrize("told", [with_seat_changes, with_renewals])
def test_reading_ten_times_the_events_whole_takes_about_ten_times_the_calls(told):
    settings = Settings.load(env={}, plans=PLANS)

    def calls(invoices):
        events = [read_event(event) for event in told(invoices)[0].events]
        own = [each for each in events if each.fact.object_id.startswith("sub_")]
        read = ObjectEvents("sub", [], own, [], [e for e in events if e.fact.kind == "invoice_payment"])
        with cProfile.Profile() as profile:
            outcome(settings, events, events[-1].created)
            effects._judge(read, History(settings, own), "acme", events[-1].created)
        return sum(each.callcount for each in profile.getstats())

    assert calls(400) < 13 * calls(40)
