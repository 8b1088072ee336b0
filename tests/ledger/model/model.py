"""The rules of the ledger in plain Python. It keeps a list of charges, and counts everything from that."""

import calendar
from dataclasses import dataclass, field
from datetime import datetime, timedelta

PLANS = {"trial": 2, "free": 3, "starter": 5, "growth": 9}
WORKFLOW_BUDGET = 4
# The ledger's clock has run on a little by the time of a refund, and the model's has not.
REPLACEMENT_LASTS = timedelta(days=30, seconds=1)


@dataclass(frozen=True)
class Step:
    key: str
    user: str | None
    run: str
    price: int
    has_budget: bool


@dataclass(frozen=True)
class Admission:
    """What was in force when an attempt was let through."""

    at: datetime
    period: tuple[int, datetime]
    limit: int
    credits: int


@dataclass
class Grant:
    credits: int
    left: int
    expires_at: datetime | None
    taken_back: int = 0
    is_revoked: bool = False
    is_replacement: bool = False

    def has_expired(self, now):
        return self.expires_at is not None and self.expires_at <= now


@dataclass
class Share:
    """The part of a charge that one source paid."""

    source: str
    """One of "allowance", "unlimited", "grant" or "uncovered"."""
    credits: int
    grant: Grant | None = None
    refund: str | None = None
    """It was "returned" to its source, or "replaced" by a new grant."""


@dataclass
class Charge:
    step: Step
    credits: int
    shares: list[Share]
    period: tuple[int, datetime]
    recorded_at: datetime
    answer: str | None
    committed_at: datetime | None = None

    @property
    def kept(self):
        """The credits that have not been refunded."""
        return sum(share.credits for share in self.shares if not share.refund)

    @property
    def from_grants(self):
        return sum(share.credits for share in self.shares if share.grant and not share.refund)

    @property
    def against_the_limit(self):
        return sum(share.credits for share in self.shares if not share.grant and share.refund != "returned")


def months_after(anchor, months):
    year, month = divmod(anchor.year * 12 + anchor.month - 1 + months, 12)
    day = min(anchor.day, calendar.monthrange(year, month + 1)[1])
    return anchor.replace(year=year, month=month + 1, day=day)


@dataclass
class Account:
    """One organization."""

    is_strict: bool
    anchor: datetime
    plan: str = "free"
    limit: int = PLANS["free"]
    fresh_starts: int = 0
    has_own_key: bool = False
    user_budgets: dict[str | None, int | None] = field(default_factory=dict)
    charges: dict[str, Charge] = field(default_factory=dict)
    grants: dict[int, Grant] = field(default_factory=dict)
    holds: dict[tuple[Step, str], datetime] = field(default_factory=dict)
    """When each attempt's hold expires."""

    def period(self, now):
        months = 0
        while self.plan != "trial" and months_after(self.anchor, months + 1) <= now:
            months += 1
        return self.fresh_starts, months_after(self.anchor, months)

    def start_afresh(self, now):
        self.anchor, self.fresh_starts = now, self.fresh_starts + 1

    def change_plan(self, plan, limit, now):
        if plan != self.plan and {plan, self.plan} & {"free", "trial"}:
            self.start_afresh(now)
        self.plan, self.limit = plan, PLANS[plan] if limit is None else limit

    def charges_in(self, period):
        return [charge for charge in self.charges.values() if charge.period == period]

    def allowance_left(self, period, limit):
        spent = sum(charge.against_the_limit for charge in self.charges_in(period))
        return float("inf") if limit == -1 else max(limit - spent, 0)

    def live_grants(self, now):
        """In the order of spending: those that expire soonest, then the oldest."""
        live = [grant for grant in self.grants.values() if not grant.has_expired(now)]
        return sorted(live, key=lambda grant: (grant.expires_at is None, grant.expires_at))

    def remaining(self, now):
        extra = sum(grant.left for grant in self.live_grants(now))
        return self.allowance_left(self.period(now), self.limit) + extra

    def holding(self, now):
        return {step for (step, _), expires_at in self.holds.items() if expires_at > now}

    def refusing_budget(self, step, now):
        if self.has_own_key or step.key in self.charges:
            return None
        wanted = self.holding(now) | {step}
        if step.has_budget:
            spent = sum(c.kept for c in self.charges.values() if _same_budget(c.step, step))
            if spent + sum(each.price for each in wanted if _same_budget(each, step)) > WORKFLOW_BUDGET:
                return "workflow"
        if sum(each.price for each in wanted) > self.remaining(now):
            return "organization"
        budget = self.user_budgets.get(step.user)
        budget = self.user_budgets.get(None) if budget is None else budget
        if step.user and budget is not None:
            spent = sum(c.kept for c in self.charges_in(self.period(now)) if c.step.user == step.user)
            if spent + sum(each.price for each in wanted if each.user == step.user) > budget:
                return "user"
        return None

    def admit(self, step, attempt_id, now, hold):
        if self.is_strict and not self.has_own_key and step.key not in self.charges:
            self.holds[step, attempt_id] = now + hold
        return Admission(now, self.period(now), self.limit, 0 if self.has_own_key else step.price)

    def charge(self, step, admission, answer, now):
        self.holds = {hold: expires_at for hold, expires_at in self.holds.items() if hold[0] != step}
        if earlier := self.charges.get(step.key):
            earlier.answer = earlier.answer or answer
            return earlier
        limit = self.limit if admission.period == self.period(now) else admission.limit
        short = max(admission.credits - self.allowance_left(admission.period, limit), 0)
        shares = [Share("unlimited" if limit == -1 else "allowance", admission.credits - short)]
        for grant in self.live_grants(admission.at):
            shares.append(Share("grant", min(grant.left, short), grant))
            grant.left -= shares[-1].credits
            short -= shares[-1].credits
        shares = [share for share in (*shares, Share("uncovered", short)) if share.credits]
        self.charges[step.key] = Charge(step, admission.credits, shares, admission.period, now, answer)
        return self.charges[step.key]

    def refund(self, charges, now):
        """Returns the credits that were refunded, and those of them that need a new grant."""
        refunded = replaced = 0
        for charge in charges:
            for share in charge.shares:
                if share.refund or (share.grant and share.grant.is_revoked):
                    continue
                has_ended = share.source == "allowance" and charge.period != self.period(now)
                if has_ended or (share.grant and share.grant.has_expired(now)):
                    share.refund = "replaced"
                    replaced += share.credits
                else:
                    share.refund = "returned"
                    if share.grant:
                        share.grant.left += share.credits
                refunded += share.credits
        return refunded, replaced

    def take_back(self, grant_id, total):
        """`total` counts what was taken back earlier too. Credits that are already spent stay spent."""
        grant = self.grants[grant_id]
        more = max(total - grant.taken_back, 0)
        grant.left, grant.taken_back = max(grant.left - more, 0), grant.taken_back + more
        grant.is_revoked = True

    def revoke(self, grant_id):
        grant = self.grants[grant_id]
        self.take_back(grant_id, grant.taken_back + grant.left)


def _same_budget(one, other):
    return one.has_budget and other.has_budget and one.run == other.run
