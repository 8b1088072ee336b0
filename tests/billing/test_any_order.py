"""Whatever order events come in, and however often, the allowance ends where the story does."""

import json
import random
from datetime import timedelta
from itertools import permutations

from stepmeter import Settings
from stepmeter.billing.entitlement import entitlement
from stepmeter.billing.payloads import read_event
from tests.billing.account import PLANS, START, Account, changed, day, paid, subscribed

LIMITS = {"starter": 1000, "growth": 5000, "business": 20000, "free": 100}


class Story:
    """A subscription's life as Stripe would tell it, and beside it what the rules give at its end."""

    def __init__(self, seed, length):
        self.draw = random.Random(seed)
        self.legacy = self.draw.random() < 0.5
        self.plan, self.now, self.cycle, self.period_start = "starter", START, START, START
        self.last = subscribed(legacy=self.legacy, status=self.draw.choice(["incomplete", "active"]))
        self.events = [self.last]
        self.change(status="active")
        self.pay(START, billing_reason="subscription_create")
        moves = [self.switch, self.switch, self.renew, self.renew_late, self.restart, self.toggle]
        while len(self.events) < length:
            self.draw.choice(moves)()
        self.draw.choice([self.cancel, self.default, self.switch, self.switch])()

    def change(self, kind="updated", **details):
        self.last = changed(self.last, self.now, kind, **details)
        self.events.append(self.last)

    def pay(self, start, **details):
        # No story credits time back, so the largest plan paid for the end of this cycle stays paid for.
        self.paid_for = (
            max(self.plan, self.paid_for, key=LIMITS.get) if details.get("proration") else self.plan
        )
        self.events.append(paid(start, f"price_{self.plan}", at=self.now, legacy=self.legacy, **details))

    def wait(self):
        self.now += timedelta(hours=self.draw.choice([0, 0, 5]))

    def next_cycle(self):
        return self.cycle.replace(month=self.cycle.month + 1)

    def switch(self):
        self.wait()
        self.plan = self.draw.choice([plan for plan in PLANS if plan != self.plan])
        self.change(price=f"price_{self.plan}")
        if self.draw.random() < 0.3:
            self.pay(
                self.now, period_end=self.next_cycle(), billing_reason="subscription_update", proration=True
            )

    def toggle(self):
        self.wait()
        self.change()

    def advance(self):
        self.now = self.cycle = self.next_cycle()
        self.change(period_start=self.cycle)

    def renew(self):
        self.advance()
        self.pay(self.cycle)
        self.period_start = self.cycle

    def miss_payment(self):
        self.advance()
        self.wait()
        self.change(status="past_due")

    def default(self):
        self.miss_payment()
        self.plan = min(self.plan, self.paid_for, key=LIMITS.get)

    def renew_late(self):
        self.miss_payment()
        self.wait()
        self.pay(self.cycle)
        self.change(status="active")
        self.period_start = self.cycle

    def restart(self):
        self.now = self.cycle = self.period_start = self.now + timedelta(hours=1)
        self.change(anchor=self.now)
        self.pay(self.now, billing_reason="subscription_update")

    def cancel(self):
        self.wait()
        self.change("deleted")
        self.plan, self.period_start = "free", self.now

    def shuffled(self):
        events = self.events + self.draw.choices(self.events, k=2)
        self.draw.shuffle(events)
        return events


async def test_shuffled_and_repeated_events_end_in_the_storys_allowance(meter, books):
    books.set_clock(day(1, 1))
    for seed in range(20):
        story, name = Story(seed, length=7), f"org{seed}"
        await meter.organizations.create(name, stripe_customer_id=f"cus_{name}")
        account = Account(meter, books, name)
        await account.receive(*json.loads(json.dumps(story.shuffled()).replace("_acme", f"_{name}")))
        expected = (story.plan, LIMITS[story.plan], 0, story.period_start)
        assert await account.standing(story.now + timedelta(minutes=1)) == expected, f"seed {seed}"


def test_every_permutation_of_a_short_story_gives_one_entitlement():
    settings = Settings.load(env={}, plans=PLANS)
    stories = [story for seed in range(20) if len((story := Story(seed, length=4)).events) <= 6]
    assert len(stories) >= 10
    for story in stories:
        events = [read_event(event) for event in story.events]
        [result] = {entitlement(settings, order, None) for order in permutations(events)}
        assert result.plan == story.plan


def test_long_stories_end_on_their_plan_whatever_happened_within_one_second():
    settings = Settings.load(env={}, plans=PLANS)
    for seed in range(500):
        story = Story(seed, length=12)
        events = {event["id"]: read_event(event) for event in story.shuffled()}
        result = entitlement(settings, events.values(), None)
        assert result.plan == story.plan, f"seed {seed}"
        if story.plan != "free":
            paid_through = story.period_start.replace(month=story.period_start.month + 1)
            assert result.paid_through == paid_through.timestamp(), f"seed {seed}"
