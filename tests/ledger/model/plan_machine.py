"""Draws plans, does the same things to the real ledger and to `plan_model`, and compares them after each.

To add a rule of plans: draw it in `plan_rules`, and teach it to `plan_model` or `limit_model`.
"""

import uuid
from collections import Counter
from datetime import UTC, datetime, timedelta
from math import inf

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from stepmeter import Settings, Stepmeter, UsageRequest
from stepmeter.db import steps
from tests.billing.account import Account, changed, paid, subscribed
from tests.ledger.model.limit_model import DURATIONS, Limits, kind_of
from tests.ledger.model.machine import picked, picks
from tests.ledger.model.model import months_after
from tests.ledger.model.plan_model import Call, Customer, Pot
from tests.ledger.runs import Run

PAID = ("starter", "growth", "business")
MOST_IN_FLIGHT = 4
# The ledger's clock runs on and the model's does not. Every jump adds this, so none ends near a boundary.
_OFF_THE_BOUNDARY = timedelta(minutes=7)
_LAST_OF_JANUARY = datetime(2027, 1, 31, 1, tzinfo=UTC)

amounts = st.integers(1, 6)
# A pattern must overlap with the `allowed_models` below, or the settings would not load.
patterns = st.sampled_from([["*:small"], ["*:large"], ["*:*m*"]])
users, teams = st.sampled_from(["ann", "bob", None]), st.sampled_from(["sales", "legal", None])
calls = st.tuples(st.sampled_from(["small", "small", "medium", "large"]), st.integers(1, 4), users, teams)
rollovers = st.fixed_dictionaries({}, optional={"months": st.integers(1, 2), "cap": st.integers(2, 12)})
refills = st.lists(
    st.fixed_dictionaries(
        {"credits": st.integers(1, 3), "every": st.sampled_from(["day", "week", "month"])},
        optional={"monthly_cap": amounts, "models": patterns},
    ),
    min_size=1,
    max_size=2,
    # The manual gives no order to two refills of one length that both have `models`.
    unique_by=lambda refill: (refill["every"], "models" in refill),
)
caps = st.lists(
    st.one_of(
        st.fixed_dictionaries(
            {unit: most, "per": st.sampled_from(["day", "week", "month", *DURATIONS])},
            optional={"each": st.just("user"), "models": patterns},
        )
        for unit, most in (("credits", st.integers(2, 9)), ("calls", st.integers(1, 4)))
    ),
    min_size=1,
    max_size=3,
    unique_by=kind_of,
)
limits = {
    "caps": caps,
    "concurrent_calls": st.integers(1, 3),
    "allowed_models": st.just(["*:small", "*:large"]),
}


def plan_rules(name):
    required, optional = {"credits": st.integers(0, 9)}, {"refills": refills, **limits}
    if name in PAID:
        required["stripe_prices"] = st.just([f"price_{name}"])
    if name != "trial":
        (required if name == "starter" else optional)["rollover"] = rollovers
    return st.fixed_dictionaries(required, optional=optional)


class PlanMachine(RuleBasedStateMachine):
    def __init__(self, rig):
        super().__init__()
        self.rig, self.run, self.meter = rig, rig.run, None
        self.entries, self.runs, self.charged, self.grants = {}, {}, [], {}

    @initialize(
        plans=st.fixed_dictionaries({name: plan_rules(name) for name in ("trial", "free", *PAID)}),
        enforcement=st.sampled_from(["soft", "strict"]),
        is_subscribed=st.booleans(),
        batch=st.lists(calls, min_size=1, max_size=3),
    )
    def start(self, plans, enforcement, is_subscribed, batch):
        """Hypothesis leaves many rules out of each example, so this gives them something to act on."""
        self.rig.books.start_over(_LAST_OF_JANUARY)
        self.rig.books.sql("DELETE FROM stepmeter.stripe_subjects")
        settings = Settings.load(env=self.rig.env, plans=plans, enforcement=enforcement, hold_seconds=10**8)
        self.meter = Stepmeter(settings)
        self.quota, self.stripe = self.meter.quota("acme"), Account(self.meter, self.rig.books)
        self.customer = Customer(plans, "starter", _LAST_OF_JANUARY, enforcement == "strict")
        self.limits = Limits(self.customer)
        self.payer = {"customer": f"cus_{uuid.uuid4().hex}"}
        plan = "free" if is_subscribed else "starter"
        self.run(
            self.meter.organizations.create("acme", plan=plan, stripe_customer_id=self.payer["customer"])
        )
        if is_subscribed:
            self.subscription = subscribed(anchor=_LAST_OF_JANUARY, at=_LAST_OF_JANUARY, **self.payer)
            self.run(self.stripe.receive(self.subscription, self.invoice("starter", 0)))
            self.customer.is_subscribed = True
        self.set_team_budget("sales", 3)
        self.start_calls(batch)
        self.let_time_pass(31)
        self.make_whole_calls(batch)

    def admit(self, model, credits, user, team):
        call = self.customer.new_call(model, credits, user, team)
        run = Run(self.meter, uuid.uuid4().hex, user=user, team=team)
        entry = self.run(run.admit(credits, model, attempt_id="first"))
        has_credits, limit = self.customer.admits(call), self.limits.refusal(call)
        assert (False if limit else has_credits) in (None, entry is not None), limit
        self.rig.seen[f"refused by {limit} alone"] += bool(limit and has_credits)
        self.rig.seen["admitted" if entry else "refused"] += 1
        if entry:
            self.entries[call], self.runs[call] = entry, run
            self.customer.in_flight.append(call)
            self.limits.admit(call)
        return entry is not None

    def charge(self, call):
        self.customer.charge(call)
        self.limits.charge(call)
        self.rig.seen.update(f"paid by {source.source}" for source, _ in call.shares if source)
        self.rig.seen["charged late"] += call.period is not self.customer.period

    @rule(batch=st.lists(calls, min_size=1, max_size=3))
    def start_calls(self, batch):
        for call in batch[: MOST_IN_FLIGHT - len(self.customer.in_flight)]:
            self.admit(*call)

    @rule(batch=st.lists(calls, min_size=1, max_size=3))
    def make_whole_calls(self, batch):
        for model, credits, *labels in batch:
            if self.admit(model, credits, *labels):
                self.answer(0, credits % 2)

    @precondition(lambda self: self.customer.in_flight)
    @rule(pick=picks, commits=st.booleans())
    def answer(self, pick, commits):
        call = picked(self.customer.in_flight, pick)
        self.customer.in_flight.remove(call)
        self.run(self.runs[call].track(self.entries[call]))
        if commits:
            self.run(self.runs[call].commit())
        self.charge(call)
        self.charged.append(call)

    @precondition(lambda self: self.customer.in_flight)
    @rule(pick=picks)
    def fail(self, pick):
        call = picked(self.customer.in_flight, pick)
        self.customer.in_flight.remove(call)
        self.run(steps.release_hold(self.meter._store.database, self.entries[call]["step_key"], "first"))

    @rule(team=teams, credits=st.sampled_from([None, 0, 3, 6]))
    def set_team_budget(self, team, credits):
        self.run(self.quota.set_team_budget(credits, team=team))
        self.limits.team_budgets.pop(team, None)
        self.limits.team_budgets |= {} if credits is None else {team: credits}

    @precondition(lambda self: self.charged and not hasattr(self, "subscription"))
    @rule(pick=picks, usage=calls)
    def track_earlier_usage(self, pick, usage):
        """It is dated like an earlier step, and no guard has seen it."""
        earlier, (model, credits, user, team) = picked(self.charged, pick), usage
        if earlier.ran_at >= earlier.period.end:
            return
        ran_at = datetime.fromisoformat(self.entries[earlier]["ticket"]["ran_at"])
        request = UsageRequest(
            organization_id="acme",
            provider="studio",
            model=model,
            credits=credits,
            timestamp=ran_at,
            user_id=user,
            team=team,
        )
        self.run(self.meter.usage.track_usage(request))
        limit = earlier.period.limit if "rollover" in self.customer.rules else inf
        call = Call(model, credits, earlier.ran_at, earlier.period, limit, user, team)
        self.limits.count(call, "calls", 1)
        self.charge(call)

    @precondition(lambda self: self.charged)
    @rule(pick=picks)
    def refund(self, pick):
        call = picked(self.charged, pick)
        got = self.run(
            self.meter.usage.refund("acme", workflow_id=self.runs[call].workflow_id, reason="Sorry")
        )
        refunded, replaced = self.customer.refund(call)
        self.limits.refund(call, refunded)
        new = [grant for grant in reversed(self.run(self.quota.grants())) if grant.id not in self.grants]
        assert (got.credits, {grant.models: grant.credits for grant in new}) == (refunded, replaced)
        for grant in new:
            self.add_grant(grant, self.customer.now + timedelta(days=30), grant.models, False)
        self.rig.seen.update(
            {"refunded to a source": refunded - replaced.total(), "refunded as a grant": len(new)}
        )

    def add_grant(self, grant, expires_at, models, is_first):
        self.grants[grant.id] = Pot("grant", grant.credits, expires_at, models and tuple(models), is_first)
        self.customer.grants.append(self.grants[grant.id])

    @rule(
        credits=amounts, days=st.sampled_from([None, 2, 40]), first=st.booleans(), models=st.none() | patterns
    )
    def grant(self, credits, days, first, models):
        expires_at = days and self.customer.now + timedelta(days=days)
        grant = self.run(self.quota.grant(credits, expires_at=expires_at, first=first, models=models))
        self.add_grant(grant, expires_at, models, first)

    @precondition(lambda self: self.grants)
    @rule(pick=picks)
    def revoke(self, pick):
        grant_id = picked(list(self.grants), pick)
        self.run(self.quota.revoke(grant_id))
        self.grants[grant_id].is_gone = True

    @rule(days=st.sampled_from([1, 1, 3, 7, 27, 31, 31, 59, 100]))
    def let_time_pass(self, days):
        self.customer.pass_time(self.customer.now + timedelta(days=days) + _OFF_THE_BOUNDARY)
        self.rig.books.set_clock(self.customer.now)

    @precondition(lambda self: not self.customer.is_subscribed)
    @rule(
        plan=st.sampled_from([*PAID, *PAID, "free", "trial", "reset"]),
        limit=st.sampled_from([None, None, -1, 4]),
    )
    def change_plan(self, plan, limit):
        if plan == "reset":
            self.run(self.quota.reset())
            self.customer.start_afresh(self.customer.plan, self.customer.period.limit)
        elif plan == "free":
            self.run(self.quota.downgrade_to_free())
            self.customer.change_plan(plan)
        else:
            self.run(
                self.quota.set_trial(limit)
                if plan == "trial"
                else self.quota.upgrade_to_paid(limit, plan=plan)
            )
            self.customer.change_plan(plan, limit)
        self.let_time_pass(0)

    def invoice(self, plan, month):
        start, end = (months_after(_LAST_OF_JANUARY, each) for each in (month, month + 1))
        return paid(start, f"price_{plan}", period_end=end, **self.payer)

    def update(self, at, change="updated", **details):
        cycle = (months_after(_LAST_OF_JANUARY, self.customer.months + each) for each in (-1, 0))
        details |= dict(zip(("period_start", "period_end"), cycle, strict=True))
        self.subscription = changed(self.subscription, at, change, **details)
        return self.subscription

    def deliver(self, events, order):
        """Stripe sends them a few minutes late, in any order, and one of them twice."""
        self.let_time_pass(0)
        events = [*events, events[0]]
        self.run(self.stripe.receive(*(events[place] for place in order if place < len(events))))

    @precondition(lambda self: self.customer.is_subscribed)
    @rule(
        plans=st.lists(st.sampled_from([*PAID, *PAID, "free"]), max_size=3),
        months=st.integers(1, 2),
        order=st.permutations(range(5)),
    )
    def hear_from_stripe(self, plans, months, order):
        """An overdue subscription is renewed. One that is paid up changes its plan, or is cancelled."""
        is_overdue = self.customer.period.end <= self.customer.now
        if events := self.renewals(plans, months) if is_overdue else self.changes(plans):
            self.deliver(events, order)

    def renewals(self, plans, months):
        customer, events = self.customer, []
        while customer.period.end <= customer.now and len(events) < 2 * months:
            start, is_last = (
                customer.period.end,
                customer.now < months_after(customer.anchor, customer.months + 1),
            )
            # Months that have rolled stay rolled, so a change of plan must not be a month late.
            changes_plan = is_last and not events and plans and plans[0] != "free"
            customer.renew(plans[0] if changes_plan else customer.plan)
            events += [
                self.update(start, price=f"price_{customer.plan}"),
                self.invoice(customer.plan, customer.months - 1),
            ]
        self.rig.seen["renewed by Stripe"] += 1
        return events

    def changes(self, plans):
        events = []
        for second, plan in enumerate(plans, 1):
            at = self.customer.now + timedelta(seconds=second)
            if plan == "free":
                events.append(self.update(at, "deleted"))
                self.customer.is_subscribed = False
            else:
                events.append(self.update(at, price=f"price_{plan}"))
            self.customer.change_plan(plan)
            if plan == "free":
                break
        return events

    @invariant()
    def status_agrees(self):
        status, sources = self.run(self.quota.status(user_id="ann")), self.customer.present_sources()
        expected = [(each.source, None if each.left == inf else each.left, each.models) for each in sources]
        found = [(each.source, each.remaining, each.models) for each in status.balances]
        assert [each for each in found if each[1] != 0] == [each for each in expected if each[1] != 0]
        remaining, period = sum(each.left for each in sources if each.models is None), self.customer.period
        assert status.remaining == (None if remaining == inf else remaining)
        assert (status.plan, status.used, status.allowance_used) == (
            self.customer.plan,
            period.used,
            period.allowance_used,
        )
        anns = self.customer.new_call("any", 0, "ann")
        assert [cap.used for cap in status.caps] == [
            self.limits.used(cap, anns) for cap in self.customer.rules.get("caps", [])
        ]

    def teardown(self):
        if self.meter is None:
            return
        try:
            while self.customer.in_flight:
                self.answer(0, True)
            for run in {self.runs[call] for call in self.charged}:
                self.run(run.commit())
            self.status_agrees()
            booked = self.rig.books.sql(
                "SELECT source, -sum(credits) AS used FROM stepmeter.entries"
                " WHERE kind IN ('charge', 'refund') GROUP BY 1"
            )
            assert Counter({row["source"]: row["used"] for row in booked}) == self.customer.used_by_source
            assert self.run(self.meter.audit()) == []
        finally:
            self.run(self.meter.aclose())
