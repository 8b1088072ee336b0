"""Does the same things to the real ledger and to the model, and compares them after each."""

import uuid
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from stepmeter import InvalidRequest, Message, QuotaExceeded, UsageRequest
from stepmeter.activities.requests import ProviderCall
from stepmeter.core.requests import ChatRequest
from stepmeter.db import grants, steps
from stepmeter.ledger import step as values
from tests.ledger.model.model import (
    PLANS,
    REPLACEMENT_LASTS,
    WORKFLOW_BUDGET,
    Account,
    Admission,
    Grant,
    Step,
)

HOLD = timedelta(days=2)
COMMIT_AFTER = timedelta(days=5)
RETENTION = timedelta(days=40)
SETTINGS = {
    "plans": {name: {"credits": credits} for name, credits in PLANS.items()},
    "models": {f"openai:costs-{price}": {"credits": price} for price in (1, 2, 3)},
    "hold_seconds": HOLD.total_seconds(),
    "commit_after_seconds": COMMIT_AFTER.total_seconds(),
    "journal_retention_days": RETENTION.days,
}

# The ledger's clock runs on and the model's does not. Every jump adds this, so none ends near a boundary.
_OFF_THE_BOUNDARY = timedelta(minutes=7)
_LAST_OF_JANUARY = datetime(2027, 1, 31, 1, tzinfo=UTC)

organizations = st.sampled_from(["acme", "acme", "acme", "globex"])
users = st.sampled_from(["ann", "ann", "bob", None])
runs = st.sampled_from(["open", "closed"])
picks = st.integers(0, 11)
new_steps = st.tuples(organizations, users, runs, st.sampled_from([1, 1, 1, 2, 3]), st.booleans())


@dataclass
class InFlight:
    step: Step
    attempt: values.Admission
    admission: Admission


def picked(items, pick):
    """Counts from the newest."""
    return items[-1 - pick % len(items)]


class LedgerMachine(RuleBasedStateMachine):
    def __init__(self, rig):
        super().__init__()
        self.rig, self.run, self.meter = rig, rig.run, rig.meter
        self.database, (self.guard, self.journal) = rig.meter._store.database, rig.meter._ledger()
        self.now = _LAST_OF_JANUARY
        self.accounts, self.steps, self.in_flight, self.unrecorded, self.grants = {}, [], [], [], []
        self.numbers = iter(range(1, 10**6))
        rig.books.start_over(self.now)

    def account(self, organization):
        """An operator's action needs the organization to exist; a step does not."""
        if organization not in self.accounts:
            self.run(self.meter.organizations.create(organization))
        return self.account_of_step(organization)

    def account_of_step(self, organization):
        is_strict = self.meter.settings.enforcement == "strict"
        return self.accounts.setdefault(organization, Account(is_strict, self.now))

    def new_step(self, organization, *facts):
        self.steps.append((organization, Step(str(uuid.UUID(int=next(self.numbers))), *facts)))
        return self.steps[-1]

    def attempt(self, organization, step):
        """True if the attempt is now in flight."""
        account = self.account_of_step(organization)
        budgets = {step.run: WORKFLOW_BUDGET} if step.has_budget else {}
        payer = {"organization_id": organization, "user_id": step.user, "budgets": budgets}
        request = values.Request(
            step_key=step.key,
            payer=payer | dict.fromkeys(["source", "source_id", "root_scope"]),
            origin=self.rig.runs[step.run],
            model=("openai", f"costs-{step.price}"),
            model_type="llm",
            content=ProviderCall({}, ChatRequest([Message("user", "Hello")]), self.meter.settings, False, 0),
        )
        kept = refused_by = None
        try:
            attempt = self.run(self.guard.admit(request))
            kept = attempt if isinstance(attempt, values.Charge) else None
        except QuotaExceeded as refusal:
            refused_by = refusal.budget
        assert refused_by == account.refusing_budget(step, self.now)
        charge = account.charges.get(step.key)
        assert (kept and kept.answer.content["text"]) == (charge and charge.answer)
        self.rig.seen[f"refused by {refused_by}" if refused_by else "kept" if kept else "admitted"] += 1
        if kept or refused_by:
            return False
        self.in_flight.append(InFlight(step, attempt, account.admit(step, attempt.hold_id, self.now, HOLD)))
        return True

    def land(self, pick):
        flight = picked(self.in_flight, pick)
        self.in_flight = [each for each in self.in_flight if each is not flight]
        return flight, self.accounts[flight.attempt.request.organization_id]

    def track(self, journal, flight, text):
        return self.run(journal.charge(flight.attempt, values.Answer({"text": text}, 1)))

    @initialize(
        lifetimes=st.sampled_from([(None, 30), (30, 2), (2, None), ()]),
        budget=st.sampled_from([None, 3]),
        batch=st.lists(new_steps, min_size=4, max_size=6),
    )
    def start_in_the_thick_of_it(self, lifetimes, budget, batch):
        """Hypothesis leaves many rules out of each example, and most rules need something to act on."""
        for days in lifetimes:
            self.grant("acme", 2, days)
        self.set_user_budget("acme", None, budget)
        self.start_calls(batch)

    @rule(batch=st.lists(new_steps, min_size=1, max_size=4))
    def start_calls(self, batch):
        for facts in batch:
            self.attempt(*self.new_step(*facts))

    @rule(batch=st.lists(new_steps, min_size=1, max_size=3))
    def make_whole_calls(self, batch):
        for facts in batch:
            if self.attempt(*self.new_step(*facts)):
                self.answer(0)

    @precondition(lambda self: self.steps)
    @rule(pick=picks)
    def retry(self, pick):
        self.attempt(*picked(self.steps, pick))

    @precondition(lambda self: self.in_flight)
    @rule(pick=picks)
    def overtake_a_slow_attempt(self, pick):
        slow = picked(self.in_flight, pick)
        if self.attempt(slow.attempt.request.organization_id, slow.step):
            self.answer(0)

    @precondition(lambda self: self.in_flight)
    @rule(pick=picks)
    def answer(self, pick):
        flight, account = self.land(pick)
        is_new, text = flight.step.key not in account.charges, f"Answer {next(self.numbers)}"
        tracked = self.track(self.journal, flight, text)
        charge = account.charge(flight.step, flight.admission, text, self.now)
        got = tracked.is_new, tracked.receipt["credits"], tracked.answer.content["text"]
        self.rig.seen["charged" if is_new else "answered twice"] += 1
        self.rig.seen["paid from a grant"] += is_new and charge.from_grants > 0
        self.rig.seen["paid late from an expired grant"] += is_new and any(
            share.grant and share.grant.has_expired(self.now) for share in charge.shares
        )
        self.rig.seen["charged to a past period"] += is_new and charge.period != account.period(self.now)
        assert got == (is_new, charge.credits, charge.answer)
        self.grants_agree()

    @precondition(lambda self: self.in_flight)
    @rule(pick=picks)
    def answer_without_the_database(self, pick):
        flight, account = self.land(pick)
        charge = self.track(self.rig.cut_off_journal, flight, "Unrecorded")
        self.unrecorded.append((flight, account, charge.unrecorded))

    @precondition(lambda self: self.unrecorded)
    @rule(pick=picks)
    def record_late(self, pick):
        flight, account, entry = picked(self.unrecorded, pick)
        self.run(self.journal.late.record(entry))
        account.charge(flight.step, flight.admission, None, self.now)

    @precondition(lambda self: self.in_flight)
    @rule(pick=picks, is_killed=st.booleans())
    def fail(self, pick, is_killed):
        flight, account = self.land(pick)
        if not is_killed:
            self.run(steps.release_hold(self.database, flight.step.key, flight.attempt.hold_id))
            account.holds.pop((flight.step, flight.attempt.hold_id), None)

    @precondition(lambda self: self.in_flight)
    @rule(pick=picks)
    def keep_a_slow_call_alive(self, pick):
        flight = picked(self.in_flight, pick)
        hold = (flight.step.key, flight.attempt.hold_id)
        self.run(steps.extend_hold(self.database, *hold, HOLD.total_seconds()))
        holds = self.accounts[flight.attempt.request.organization_id].holds
        if (flight.step, flight.attempt.hold_id) in holds:
            holds[flight.step, flight.attempt.hold_id] = self.now + HOLD

    @rule(organization=organizations, user=users, credits=st.integers(1, 3), key=st.sampled_from("abc"))
    def track_usage(self, organization, user, credits, key):
        account = self.account_of_step(organization)
        # Keys are only remembered for as long as the journal is kept.
        key = f"{key}-{self.now:%Y-%m}"
        request = UsageRequest(
            organization_id=organization, provider="openai", model="own", user_id=user, credits=credits
        )
        is_duplicate = key in account.charges
        got = self.run(self.meter.usage.track_usage(request, idempotency_key=key))
        admission = Admission(self.now, account.period(self.now), account.limit, credits)
        charge = account.charge(Step(key, user, "none", credits, False), admission, None, self.now)
        charge.committed_at = self.now
        assert (got.credits, got.is_duplicate) == (charge.credits, is_duplicate)

    def charges(self):
        return [charge for account in self.accounts.values() for charge in account.charges.values()]

    @rule(run=runs)
    def commit(self, run):
        of_run = [charge for charge in self.charges() if charge.step.run == run]
        taken = self.run(steps.commit_run(self.database, self.rig.runs[run].run_id, "remote"))
        assert taken == sum(charge.committed_at is None for charge in of_run)
        for charge in of_run:
            charge.committed_at, charge.answer = charge.committed_at or self.now, None

    @rule()
    def sweep(self):
        report = self.run(self.meter.sweep(self.rig.client))
        pending = [charge for charge in self.charges() if not charge.committed_at]
        closed = [charge for charge in pending if charge.step.run == "closed"]
        old = [c for c in pending if c.step.run == "open" and c.recorded_at < self.now - COMMIT_AFTER]
        for charge in self.charges():
            if (closed and charge.step.run == "closed") or (charge.committed_at or self.now) < self.now:
                charge.answer = None
        for charge in closed + old:
            charge.committed_at = self.now
        expired = 0
        for account in self.accounts.values():
            live = {hold: expires_at for hold, expires_at in account.holds.items() if expires_at > self.now}
            expired, account.holds = expired + len(account.holds) - len(live), live
        assert (report.committed_steps, report.expired_holds) == (len(closed + old), expired)
        assert report.pending_steps == len(pending) - len(closed + old)
        self.rig.seen["swept"] += report.committed_steps
        self.forget({c.step for c in self.charges() if c.recorded_at < self.now - RETENTION})

    def forget(self, pruned):
        """No retry comes after the journal's retention."""
        self.steps = [each for each in self.steps if each[1] not in pruned]
        self.in_flight = [each for each in self.in_flight if each.step not in pruned]
        self.unrecorded = [each for each in self.unrecorded if each[0].step not in pruned]

    @rule(days=st.sampled_from([1, 1, 3, 27, 28, 31, 59]))
    def let_time_pass(self, days):
        self.now += timedelta(days=days) + _OFF_THE_BOUNDARY
        self.rig.books.set_clock(self.now)

    @rule(organization=organizations, credits=st.integers(1, 4), days=st.sampled_from([None, 2, 30]))
    def grant(self, organization, credits, days):
        account, expires_at = self.account(organization), days and self.now + timedelta(days=days)
        grant = self.run(self.meter.quota(organization).grant(credits, expires_at=expires_at))
        account.grants[grant.id] = Grant(credits, credits, expires_at)
        self.grants.append((organization, grant.id))

    @precondition(lambda self: self.grants)
    @rule(pick=picks)
    def revoke(self, pick):
        organization, grant_id = picked(self.grants, pick)
        self.run(self.meter.quota(organization).revoke(grant_id))
        self.accounts[organization].revoke(grant_id)

    @precondition(lambda self: self.grants)
    @rule(pick=picks, total=st.integers(1, 4))
    def take_back_a_part(self, pick, total):
        organization, grant_id = picked(self.grants, pick)
        total = min(total, self.accounts[organization].grants[grant_id].credits)

        async def take_back():
            async with self.meter._store.organization(organization, lock=True) as (connection, _):
                grant = await grants.get(connection, organization, grant_id)
                await grants.set_revoked(connection, grant, max(total, grant["revoked"]), "Refunded")

        self.run(take_back())
        self.accounts[organization].take_back(grant_id, total)

    @rule(organization=organizations, run=runs)
    def refund(self, organization, run):
        account = self.account(organization)
        charges = [charge for charge in account.charges.values() if charge.step.run == run]
        try:
            got = self.run(self.meter.usage.refund(organization, workflow_id=self.rig.runs[run].workflow_id))
        except InvalidRequest:
            assert charges == []
            return
        assert (got.credits, got.granted) == account.refund(charges, self.now)
        assert got.not_refunded == sum(charge.kept for charge in charges)
        if not all(charge.committed_at for charge in charges):
            for charge in (each for each in self.charges() if each.step.run == run):
                charge.committed_at = charge.committed_at or self.now
        if got.granted:
            [given] = self.run(self.meter.quota(organization).grants(limit=1))
            expires_at = self.now + REPLACEMENT_LASTS
            account.grants[given.id] = Grant(got.granted, got.granted, expires_at, is_replacement=True)
            self.grants.append((organization, given.id))
        self.rig.seen["refunded"] += got.credits
        self.rig.seen["refunded as a grant"] += got.granted
        self.rig.seen["kept for a revoked grant"] += got.not_refunded

    @rule(
        organization=organizations,
        plan=st.sampled_from([*PLANS, "the same, reset"]),
        limit=st.sampled_from([None, None, None, -1, 0, 4]),
    )
    def change_plan(self, organization, plan, limit):
        account, quota = self.account(organization), self.meter.quota(organization)
        if plan not in PLANS:
            self.run(quota.reset())
            account.start_afresh(self.now)
        elif plan == "free":
            self.run(quota.downgrade_to_free())
            account.change_plan(plan, None, self.now)
        else:
            self.run(quota.set_trial(limit) if plan == "trial" else quota.upgrade_to_paid(limit, plan=plan))
            account.change_plan(plan, limit, self.now)

    @rule(organization=organizations, user=users, credits=st.sampled_from([None, 0, 1, 2, 4]))
    def set_user_budget(self, organization, user, credits):
        self.account(organization).user_budgets[user] = credits
        self.run(self.meter.quota(organization).set_user_budget(credits, user_id=user))

    @rule(organization=organizations, has_own_key=st.sampled_from([False, False, True]))
    def switch_keys(self, organization, has_own_key):
        self.account(organization).has_own_key = has_own_key
        keys = self.meter.credentials(organization)
        self.run(
            keys.set_key("openai", "sk-own-key", check=False) if has_own_key else keys.remove_key("openai")
        )

    @invariant()
    def status_agrees(self):
        for organization, account in self.accounts.items():
            status = self.run(self.meter.quota(organization).status())
            period, remaining = account.period(self.now), account.remaining(self.now)
            charges = account.charges_in(period)
            expected = {
                "plan": account.plan,
                "limit": account.limit,
                "used": sum(charge.kept for charge in charges),
                "pending": sum(charge.credits for charge in charges if not charge.committed_at),
                "held": sum(step.price for step in account.holding(self.now)),
                "remaining": None if account.limit == -1 else remaining,
                "extra_used": sum(charge.from_grants for charge in charges),
                "extra_remaining": sum(grant.left for grant in account.live_grants(self.now)),
                "is_exceeded": remaining == 0,
            }
            assert {name: getattr(status, name) for name in expected} == expected
            assert abs(status.period_start - period[1]) < _OFF_THE_BOUNDARY

    @invariant()
    def grants_agree(self):
        rows = self.rig.books.sql("SELECT id, credits - spent - revoked AS balance FROM stepmeter.grants")
        expected = {id: self.accounts[organization].grants[id].left for organization, id in self.grants}
        assert {row["id"]: max(row["balance"], 0) for row in rows} == expected

    @invariant()
    def no_credit_is_created(self):
        """An extra credit is given by the operator, or replaces one that stays spent in its ended period.

        Expired grants are counted too, since a late step can still spend from them.
        """
        statement = (
            "SELECT organization_id, greatest(credits - spent - revoked, 0) AS left FROM stepmeter.grants"
        )
        rows = self.rig.books.sql(statement)
        for organization, account in self.accounts.items():
            shares = [share for charge in account.charges.values() for share in charge.shares]
            given = sum(grant.credits for grant in account.grants.values() if not grant.is_replacement)
            replaced = sum(s.credits for s in shares if s.source == "allowance" and s.refund == "replaced")
            unspent = sum(row["left"] for row in rows if row["organization_id"] == organization)
            assert (
                unspent + sum(charge.from_grants for charge in account.charges.values()) <= given + replaced
            )

    @invariant()
    def usage_rows_agree(self):
        expected, found = Counter(), Counter()
        for organization, account in self.accounts.items():
            for charge in account.charges.values():
                place = (organization, charge.step.user, charge.period[1].date())
                if charge.committed_at:
                    expected.update({(*place, "calls"): 1, (*place, "credits"): charge.credits})
        for row in self.rig.books.sql(
            "SELECT u.organization_id, user_id, starts_at, calls, credits"
            " FROM stepmeter.usage_rows u JOIN stepmeter.periods p ON p.id = period_id"
        ):
            place = (row["organization_id"], row["user_id"], row["starts_at"].date())
            found.update({(*place, "calls"): row["calls"], (*place, "credits"): row["credits"]})
        assert found == expected

    def teardown(self):
        """The last attempts in flight are overtaken, all are answered, and then both runs are refunded."""
        for flight in self.in_flight[-3:]:
            self.attempt(flight.attempt.request.organization_id, flight.step)
        while self.in_flight:
            self.answer(0)
        self.refund("acme", "closed")
        for pick in range(0, len(self.grants), 2):
            self.revoke(pick)
        self.refund("acme", "open")
        self.sweep()
        self.status_agrees()
        self.no_credit_is_created()
        self.usage_rows_agree()
        assert self.run(self.meter.audit()) == []
