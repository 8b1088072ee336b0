"""Caps, concurrency, access and teams' budgets in plain Python, for a `plan_model.Customer`."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta

from tests.ledger.model.plan_model import covers

DURATIONS = {"10m": timedelta(minutes=10), "5h": timedelta(hours=5), "9d": timedelta(days=9)}


def unit_of(cap):
    return "calls" if "calls" in cap else "credits"


def kind_of(cap):
    """Caps that differ only in their amounts share their counts, also across plans."""
    return unit_of(cap), cap["per"], cap.get("each"), tuple(cap.get("models", ()))


def applies(cap, call):
    return covers(cap.get("models"), call.model) and (call.user is not None or "each" not in cap)


@dataclass(frozen=True)
class Window:
    opens_at: datetime


class Limits:
    def __init__(self, customer):
        self.customer = customer
        self.team_budgets, self.team_spending = {}, Counter()
        self.counts = defaultdict(Counter)
        """By the kind of cap and its user, what each window has counted."""
        self.places = set()

    def counts_of(self, cap, call):
        return self.counts[kind_of(cap), call.user if "each" in cap else None]

    def window(self, cap, call):
        moment = call.ran_at
        calendar = {"day": moment.date(), "week": moment.isocalendar()[:2], "month": call.period}
        if cap["per"] in calendar:
            return calendar[cap["per"]]
        # A step that is charged late may have run shortly before the step that opened the window.
        near = [
            each for each in self.counts_of(cap, call) if abs(each.opens_at - moment) < DURATIONS[cap["per"]]
        ]
        return min(near, key=lambda each: each.opens_at, default=Window(moment))

    def used(self, cap, call):
        return self.counts_of(cap, call)[self.window(cap, call)]

    def caps_on(self, call):
        return [cap for cap in self.customer.rules.get("caps", []) if applies(cap, call)]

    def refusal(self, call):
        """The name of a limit that has no room for the call, or None."""
        rules = self.customer.rules
        held = self.customer.in_flight if self.customer.is_strict else []
        if not covers(rules.get("allowed_models"), call.model):
            return "access"
        budget = self.team_budgets.get(call.team, self.team_budgets.get(None))
        wanted = sum(each.credits for each in (*held, call) if each.team == call.team)
        if call.team and budget is not None and self.team_spending[call.period, call.team] + wanted > budget:
            return "a team's budget"
        for cap in self.caps_on(call):
            alike = [
                each for each in held if applies(cap, each) and ("each" not in cap or each.user == call.user)
            ]
            wanted = 1 if "calls" in cap else sum(each.credits for each in (*alike, call))
            if self.used(cap, call) + wanted > cap[unit_of(cap)]:
                return f"a cap on {unit_of(cap)}"
        if len(self.places & set(self.customer.in_flight)) >= rules.get("concurrent_calls", float("inf")):
            return "concurrency"
        return None

    def count(self, call, unit, amount):
        for cap in self.caps_on(call):
            if unit in cap:
                self.counts_of(cap, call)[self.window(cap, call)] += amount

    def admit(self, call):
        self.count(call, "calls", 1)
        if self.customer.is_strict or "concurrent_calls" in self.customer.rules:
            self.places.add(call)

    def charge(self, call):
        self.count(call, "credits", call.credits)
        self.team_spending[call.period, call.team] += call.credits

    def refund(self, call, credits):
        self.team_spending[call.period, call.team] -= credits
