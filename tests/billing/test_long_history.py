"""What a Stripe event costs does not follow its subscription's history, and gives the same result."""

import cProfile
import random
import threading
from collections import Counter
from datetime import timedelta
from functools import partial

import pytest

from stepmeter import Settings
from stepmeter.billing import readings, revenue, superseded
from stepmeter.billing.bought_windows import bought_windows, withdrawn_window
from stepmeter.billing.entitlement import entitlement
from stepmeter.billing.facts import StripeEvent, by_object
from stepmeter.billing.history import History
from stepmeter.billing.outlook import outlook_of
from stepmeter.billing.payloads import read_event
from stepmeter.billing.selling import dues
from stepmeter.billing.selling.receipts import latest_paid
from stepmeter.testing.stripe import checkout_event, refund_event
from tests.billing.account import START, changed, day, paid, subscribed
from tests.billing.story import SETTINGS, Story, prorated, seconds
from tests.past import add_copies_of_the_pack, add_other_subscribers, add_stripe_events, rows_read_by

TEAM = SETTINGS["plans"]["team"] | {"rollover": {}}
PLANS = SETTINGS["plans"] | {"team": TEAM}
FOR_A_CHANGE = {"proration": True, "billing_reason": "subscription_update"}
pytestmark = pytest.mark.stepmeter(plans=PLANS)


def hour(n):
    return START + timedelta(hours=n)


def seat_changes(seats):
    """A paid subscription with 10 seats, and then one change each hour."""
    states = [subscribed("price_team", quantity=10)]
    for n, quantity in enumerate(seats, 1):
        states.append(changed(states[-1], hour(n), quantity=quantity))
    return [paid(START, "price_team", billing_reason="subscription_create"), *states]


@pytest.fixture
def parsed(monkeypatch):
    """The ids of the stored events that have been read."""
    ids, read = [], StripeEvent.read.__func__

    def noting(cls, given, received_at=0):
        if received_at:
            ids.append(given["id"])
        return read(cls, given, received_at)

    monkeypatch.setattr(StripeEvent, "read", classmethod(noting))
    return ids


async def test_an_event_reads_neither_old_seat_changes_nor_packs(acme, meter, books, parsed):
    *earlier, next_to_last, last = seat_changes([10 + n % 7 for n in range(100)] + [30, 40])
    await acme.receive(earlier[0])
    add_stripe_events(books, "acme", earlier[1:])
    *packs, pack = (checkout_event(customer="cus_acme", pack="boost", session=f"cs_{n}") for n in range(50))
    add_stripe_events(books, "acme", packs)
    await acme.receive(next_to_last)
    parsed.clear()

    await acme.receive(last)

    assert (await acme.standing())[:2] == ("team", 40 * 300)
    assert 10 <= len(parsed) <= 20
    parsed.clear()
    await acme.receive(pack)
    assert ((await acme.quota.status()).extra_remaining, parsed) == (1000, [])


async def test_the_fewest_seats_of_a_month_still_bound_its_rollover(acme):
    events = seat_changes([9, 8, 2, 7, *range(11, 26)])

    await acme.receive(*events)
    acme.books.set_clock(day(2, 10, 2))
    await acme.receive(changed(events[-1], day(2, 10), quantity=25, period_start=day(2, 10)))
    await acme.receive(paid(day(2, 10), "price_team"))

    assert acme.books.sql("SELECT FROM stepmeter.stripe_events WHERE NOT is_needed")
    assert (await acme.quota.status()).remaining == (25 + 2) * 300


@pytest.mark.parametrize("by_release_0_2", [False, True])
async def test_a_late_state_brings_back_the_superseded_one_that_followed_it(acme, by_release_0_2):
    events = seat_changes(range(11, 31))
    pause = changed(events[4], hour(3.5), quantity=13, status="paused")
    await acme.receive(*events)

    if by_release_0_2:
        add_stripe_events(acme.books, "acme", [pause])
    await acme.receive(events[-1] if by_release_0_2 else pause)

    # A subscription that comes back within its month begins a period at that moment.
    assert await acme.standing() == ("team", 30 * 300, 0, hour(4))


async def test_the_events_are_added_up_in_a_thread_and_before_the_lock(acme, books, monkeypatch):
    *earlier, last = seat_changes([11, 12])
    await acme.receive(*earlier)
    seen = []

    def noting(*arguments):
        is_free = bool(books.sql("SELECT FROM stepmeter.organizations FOR UPDATE SKIP LOCKED"))
        seen.append((threading.current_thread() is threading.main_thread(), is_free))
        return entitlement(*arguments)

    monkeypatch.setattr(readings, "entitlement", noting)
    await acme.receive(last)

    assert seen == [(False, True)]


async def test_another_subscriptions_event_is_not_lost_while_these_are_added_up(acme, monkeypatch):
    *earlier, last = seat_changes([11, 12])
    await acme.receive(*earlier)
    read, meanwhile = readings.of_organization, [subscribed("price_business", subscription="sub_second")]

    async def overtaken(*arguments):
        reading = await read(*arguments)
        if meanwhile:
            await acme.receive(meanwhile.pop())
        return reading

    monkeypatch.setattr(readings, "of_organization", overtaken)
    await acme.receive(last)

    assert (await acme.standing())[:2] == ("business", 20_000)


async def test_an_invoice_adds_its_revenue_and_rewrites_no_other(acme, meter, books):
    await acme.receive(*seat_changes([]))
    before = books.sql("SELECT id, amount FROM stepmeter.revenue")

    read = await rows_read_by(meter, books, acme.receive(paid(day(2, 10), "price_team", amount=700)))

    first, second = books.sql("SELECT id, amount FROM stepmeter.revenue ORDER BY id")
    assert ([first], second["amount"], read["revenue"] < 10) == (before, 700, True)


@pytest.mark.parametrize("kind", ["packs", "invoices"])
async def test_the_customers_page_reads_only_the_payments_that_it_shows(acme, meter, books, parsed, kind):
    first, created = seat_changes([])
    await acme.receive(first, created)
    hours = range(1, 301)
    if kind == "packs":
        await acme.receive(checkout_event(customer="cus_acme", pack="boost", at=hour(1)))
        add_copies_of_the_pack(books, hours[1:])
    else:
        *earlier, last = (paid(hour(n), "price_team", period_end=day(2, 10), **FOR_A_CHANGE) for n in hours)
        add_stripe_events(books, "acme", earlier)
        await acme.receive(last)
    books.sql("ANALYZE")
    parsed.clear()

    await outlook_of(meter._store, "acme")
    await dues.dues_of(meter._store, "acme")
    page = await latest_paid(meter._store, "acme", lambda so_far: len(so_far) > 10)

    assert [each.paid_at for each in page[:11]] == [hour(300 - n) for n in range(11)]
    assert len(parsed) < 100
    everything = await latest_paid(meter._store, "acme", lambda so_far: False)
    assert [each.paid_at for each in everything] == [hour(300 - n) for n in range(301)]
    oldest = everything[-2].document
    assert await dues.find_document(meter._store, "acme", oldest.key) == oldest


async def test_the_customers_page_lists_the_payments_that_release_0_2_has_booked(acme, meter, books):
    await acme.receive(*seat_changes([]), checkout_event(customer="cus_acme", pack="boost", at=hour(1)))
    books.sql("UPDATE stepmeter.revenue SET paid_at = NULL WHERE kind = 'pack'")

    assert [each.kind for each in await latest_paid(meter._store, "acme", bool)] == ["pack", "plan"]


async def test_reconciling_a_subscription_reads_nothing_of_the_others(acme, meter, books, stripe_api):
    await acme.receive(*seat_changes([]))
    add_other_subscribers(books, 2000)
    stripe_api.happen(*(event(customer="cus_1") for event in (subscribed, partial(paid, START))))
    stripe_api.happen(*seat_changes([12]))

    read = await rows_read_by(meter, books, meter.billing.reconcile())

    assert (await acme.standing())[:2] == ("team", 12 * 300)
    assert (await meter.quota("1").status()).plan == "starter"
    assert {table: rows for table, rows in read.items() if rows > 200} == {}


def give_money_back(story, draw, invoice, at):
    """Half or all of an invoice goes back, by a refund, a lost dispute or a credit note."""
    id, total, way = invoice["id"], invoice["total"], draw.choice(["refund", "dispute", "credit note"])
    amount, payment = total // draw.choice([1, 2]), {"payment_intent": f"pi_{id}"}
    story.event(at, "invoice_payment.paid", id=f"ip_{id}", invoice=id, payment=payment)
    if way == "refund":
        story.add(refund_event(session=id, amount=total, amount_refunded=amount, at=at))
    elif way == "dispute":
        story.event(at, "charge.dispute.closed", id=f"du_{id}", status="lost", amount=amount, **payment)
    else:
        story.event(at, "credit_note.created", id=f"cn_{id}_{amount}", invoice=id, amount=amount)


def busy_story(seed):
    """Mostly changes of seats, over a month or a year's plan, with all that can come between them."""
    draw, story, now = random.Random(seed), Story(f"busy{seed}"), START
    months = draw.choice([1, 12])
    ends = day(2, 10) if months == 1 else day(1, 10, year=2028)
    invoices = [story.subscribe("team", until=ends, quantity=10)]
    status, seats, share_invoiced = "active", 10, draw.choice([0.1, 1])
    for _ in range(60):
        now += timedelta(hours=draw.choice([0, *[1, 30, 70] * 4]))
        if now >= ends:
            start, ends = ends, ends.replace(month=ends.month + 1)
            invoices += filter(None, [story.renew(start, ends, pays=draw.random() < 0.8, status=status)])
        elif draw.random() < 0.1:
            give_money_back(story, draw, draw.choice(invoices), now)
        elif draw.random() < 0.08:
            status = draw.choice(["active", "active", "active", "past_due", "paused", "trialing"])
            story.change(now, plan=draw.choice(["team", "team", "growth", "unknown"]), status=status)
        else:
            unused = prorated("team", now, ends, -100, quantity=seats)
            story.change(now, quantity=(seats := draw.randint(1, 50)), status=status)
            if draw.random() < share_invoiced:
                invoices.append(story.invoice(now, unused, prorated("team", now, ends, quantity=seats)))
    events = [read_event(event) for event in story.events]
    for _ in range(3):
        events.insert(draw.randrange(len(events)), events.pop(draw.randrange(len(events))))
    return events, seconds(now)


def restless_story(seed):
    """Changes of plan and status, many times over in each month."""
    draw, story, now = random.Random(seed), Story(f"restless{seed}"), START
    ends = draw.choice([day(2, 10), day(1, 10, year=2028)])
    fields = {"collection_method": "send_invoice", "days_until_due": 30} if draw.random() < 0.2 else {}
    story.subscribe("team", until=ends, pays=draw.random() < 0.9, quantity=10, fields=fields)
    plans = ["team", *draw.sample(["team", "team", "growth", "growth", "free", "unknown"], 2)]
    statuses = ["active", *draw.sample(["active", "active", "past_due", "paused", "unpaid", "trialing"], 2)]
    for _ in range(100):
        now += timedelta(hours=draw.choice([0, *[1, 5, 30] * 9]))
        if now >= ends:
            start, ends = ends, ends.replace(month=ends.month + 1)
            story.renew(start, ends, pays=draw.random() < 0.7, status=draw.choice(statuses))
        else:
            plan, status, seats = draw.choice(plans), draw.choice(statuses), draw.randint(1, 50)
            story.change(now, plan=plan, status=status, quantity=seats)
    events = [read_event(event) for event in story.events]
    events.insert(draw.randrange(len(events)), events.pop(draw.randrange(len(events))))
    return events, seconds(now)


def outcome(settings, events, now):
    given = entitlement(settings, events, None, now)
    related = by_object(events)
    earned = Counter(
        row for own in related.values() for row in revenue.earnings(History(settings, own), related)
    )
    if given is None or given.quota_type != "paid":
        return given, earned
    windows = (each(settings, events, given, now) for each in (bought_windows, withdrawn_window))
    return given, earned, *windows


@pytest.mark.parametrize("told", [busy_story, restless_story])
def test_the_needed_events_give_what_all_events_give(told):
    settings, left_out = Settings.load(env={}, plans=PLANS), 0
    for seed in range(12):
        (events, now), verdicts = told(seed), {}
        for count in range(1, len(events) + 1):
            needed = [event for event in events[:count] if verdicts.get(event.id, True)]
            if superseded.has_late_state(needed, verdicts):
                needed = events[:count]
            if count % 10 == 0 or count == len(events):
                assert outcome(settings, needed, now) == outcome(settings, events[:count], now), (seed, count)
            verdicts |= superseded.judge(History(settings, needed))
        shuffled = random.Random(seed).sample(events, len(events))
        assert outcome(settings, shuffled, now) == outcome(settings, events, now), seed
        left_out += list(verdicts.values()).count(False)
    assert left_out > 100


def test_the_needed_states_have_the_fewest_seats_of_a_month_that_does_not_count_from_the_anchor():
    """Stepmeter first hears of this weekly plan in its second week, so its months begin on the 17th."""
    story, week = Story("weekly"), timedelta(weeks=1)
    story.subscribe("team", until=START + week, quantity=10)
    story.renew(day(1, 17), day(1, 24))
    unheard = len(story.events)
    story.change(day(1, 18), quantity=11)
    for n in range(2, 6):
        story.renew(START + n * week, START + (n + 1) * week)
    for n, seats in enumerate([10, 3, 40, 41]):
        story.change(day(2, 15, n), quantity=seats)
    for n in range(12):
        story.change(day(2, 18, n), quantity=50 + n)
    events = [read_event(event) for event in story.events[unheard:]]
    settings = Settings.load(env={}, plans=PLANS)
    verdicts = superseded.judge(History(settings, events))

    needed = [event for event in events if verdicts.get(event.id, True)]

    _, _, lowest, _ = outcome(settings, needed, seconds(day(2, 19)))
    assert lowest == {seconds(day(1, 17)): 3 * 300, seconds(day(2, 17)): 41 * 300}
    assert len(needed) < len(events)


@pytest.mark.parametrize("is_renewal_paid", [True, False])
def test_ten_times_the_invoices_take_about_ten_times_the_calls_to_add_up(is_renewal_paid):
    settings = Settings.load(env={}, plans=PLANS)

    def calls(changes):
        story = Story("invoiced")
        story.subscribe("team", at=day(12, 10, year=2026), quantity=10)
        story.renew(START, pays=is_renewal_paid)
        for n in range(1, changes + 1):
            story.change(hour(n), quantity=10 + n)
            unused = prorated("team", hour(n), day(2, 10), -100, quantity=9 + n)
            story.invoice(hour(n), unused, prorated("team", hour(n), day(2, 10), 0, quantity=10 + n))
        events = [read_event(event) for event in story.events]
        with cProfile.Profile() as profile:
            given, *_ = outcome(settings, events, seconds(hour(changes)))
        assert given.seats == 10 + changes
        return sum(each.callcount for each in profile.getstats())

    assert calls(400) < 11 * calls(40)
