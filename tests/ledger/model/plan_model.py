"""The rules of plans in plain Python, as the manual states them.

The ledger works a renewal out when somebody next looks. This model does each one as the clock passes
it, and keeps what is left of every source.
"""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from fnmatch import fnmatchcase
from itertools import permutations
from math import inf

from tests.ledger.model.model import months_after

REFILL_ORDER = ("day", "week", "month")


def covers(models, model):
    return models is None or any(fnmatchcase(f"studio:{model}", pattern) for pattern in models)


@dataclass(eq=False)
class Pot:
    """A grant, or the credits that rolled over from one period."""

    source: str
    left: int
    expires_at: datetime | None
    models: tuple[str, ...] | None = None
    is_first: bool = False
    is_gone: bool = False
    """Revoked, or forfeited by a period that ended without rollover."""
    came_at: datetime | None = None

    def lasts(self, moment):
        return not self.is_gone and (self.expires_at is None or moment < self.expires_at)

    def take(self, credits):
        self.left -= credits


@dataclass(eq=False)
class Period:
    """It is also the source `allowance`."""

    end: datetime
    limit: float
    lowest: float
    allowance_used: int = 0
    used: int = 0
    rolled: Pot | None = None
    refills_paid: Counter = field(default_factory=Counter)

    def last_moment(self, now):
        return min(now, self.end - timedelta(seconds=1))


@dataclass
class Allowance:
    period: Period
    limit: float
    source = "allowance"
    models = None

    @property
    def left(self):
        return max(self.limit - self.period.allowance_used, 0)

    def take(self, credits):
        self.period.allowance_used += credits


@dataclass
class Refill:
    """One day's, week's or month's credits of a rule. `paid` is the organization's count for all of those."""

    rule: dict
    window: object
    period: Period
    paid: Counter
    source = "refill"

    @property
    def models(self):
        return tuple(self.rule["models"]) if "models" in self.rule else None

    @property
    def kind(self):
        return self.rule["every"], self.models

    @property
    def left(self):
        in_period = self.rule.get("monthly_cap", inf) - self.period.refills_paid[self.kind]
        return max(min(self.rule["credits"] - self.paid[self.kind, self.window], in_period), 0)

    def take(self, credits):
        self.paid[self.kind, self.window] += credits
        self.period.refills_paid[self.kind] += credits


@dataclass(eq=False)
class Call:
    """A step, and what was in force when it was admitted."""

    model: str
    credits: int
    ran_at: datetime
    period: Period
    limit: float
    user: str | None = None
    team: str | None = None
    shares: list = field(default_factory=list)
    """Each source that paid, with its part. None stands for what no source covered."""


class Customer:
    def __init__(self, plans, plan, now, is_strict):
        self.plans, self.now, self.is_strict = plans, now, is_strict
        self.is_subscribed = False
        self.grants, self.rolled, self.refills_paid, self.in_flight = [], [], Counter(), []
        self.used_by_source = Counter()
        self.start_afresh(plan, plans[plan]["credits"])

    @property
    def rules(self):
        return self.plans[self.plan]

    def start_afresh(self, plan, limit):
        """A new cycle. Nothing rolls from the period that it cuts short."""
        self.plan, self.anchor, self.months = plan, self.now, 1
        self.period = Period(months_after(self.now, 1), limit, limit)

    def change_plan(self, plan, limit=None):
        limit = self.plans[plan]["credits"] if limit is None else inf if limit == -1 else limit
        if plan != self.plan and {plan, self.plan} & {"free", "trial"}:
            self.start_afresh(plan, limit)
        self.plan, self.period.limit, self.period.lowest = plan, limit, min(self.period.lowest, limit)

    def pass_time(self, now):
        self.now = now
        if self.period.end <= now and "rollover" not in self.rules:
            for pot in self.rolled:
                if pot.lasts(self.period.end):
                    pot.left, pot.is_gone = 0, True
        while self.period.end <= now and self.plan != "trial" and not self.is_subscribed:
            self.renew()

    def renew(self, plan=None):
        old, terms = self.period, self.rules.get("rollover")
        if terms is not None:
            cap = terms.get("cap", inf)
            unused = 0 if old.lowest == inf else min(max(old.lowest - old.allowance_used, 0), cap)
            expires_at = terms.get("months") and months_after(self.anchor, self.months + terms["months"])
            old.rolled = Pot("rollover", unused, expires_at, came_at=old.end)
            old.allowance_used += unused
            self.rolled.append(old.rolled)
            lasting = [pot for pot in self.rolled if pot.lasts(old.end)]
            for pot in lasting:
                pot.take(min(pot.left, max(sum(each.left for each in lasting) - cap, 0)))
        self.months += 1
        limit = old.limit if plan is None else self.plans[plan]["credits"]
        self.plan, self.period = (
            plan or self.plan,
            Period(months_after(self.anchor, self.months), limit, limit),
        )

    def refills(self, period, moment):
        windows = {"day": moment.date(), "week": moment.isocalendar()[:2], "month": period}
        rules = self.rules.get("refills", []) if moment < period.end else []
        rules = sorted(rules, key=lambda rule: (REFILL_ORDER.index(rule["every"]), "models" not in rule))
        return [Refill(rule, windows[rule["every"]], period, self.refills_paid) for rule in rules]

    def sources(self, period, limit, moment):
        """In the order of spending."""
        grants = [grant for grant in self.grants if grant.lasts(moment)]
        grants.sort(key=lambda grant: (grant.expires_at is None, grant.expires_at))
        first, others = (
            [each for each in grants if each.is_first],
            [each for each in grants if not each.is_first],
        )
        own = [Allowance(period, limit)]
        if limit == inf:
            return own + first + others
        if "rollover" in self.rules:
            lasting = [pot for pot in self.rolled if pot.lasts(self.period.last_moment(self.now))]
            if period is self.period:
                own = lasting + own
            else:
                came = [pot for pot in self.rolled if pot.came_at <= moment and pot is not period.rolled]
                lapsed = [pot for pot in came if pot not in lasting and pot.lasts(period.last_moment(moment))]
                rolled_on = [period.rolled] if period.rolled else []
                present = [pot for pot in lasting if pot is not period.rolled]
                own = lapsed + own + rolled_on + present + [Allowance(self.period, self.period.limit)]
        return first + self.refills(period, moment) + own + others

    def present_sources(self):
        return self.sources(self.period, self.period.limit, self.now)

    def could_go_unpaid(self, calls):
        """Whether these calls could end in an order that leaves one of them short."""
        sources = self.present_sources()
        for order in permutations(calls):
            left = [source.left for source in sources]
            for call in order:
                owed = call.credits
                for place, source in enumerate(sources):
                    share = min(owed, left[place]) if covers(source.models, call.model) else 0
                    owed, left[place] = owed - share, left[place] - share
                if owed:
                    return True
        return False

    def new_call(self, model, credits, *labels):
        return Call(model, credits, self.now, self.period, self.period.limit, *labels)

    def admits(self, call):
        """None if the rules leave it open, as when credits that were held have since been taken away."""
        held = self.in_flight if self.is_strict else []
        if self.could_go_unpaid([call]):
            return False
        return None if self.could_go_unpaid(held) else not self.could_go_unpaid([*held, call])

    def charge(self, call):
        limit = self.period.limit if call.period is self.period else call.limit
        owed = call.credits
        for source in self.sources(call.period, limit, call.ran_at):
            if covers(source.models, call.model) and (share := min(owed, source.left)):
                is_unlimited = source.left == inf
                # An unlimited allowance has nothing to lend, so the step counts in its own period.
                source = Allowance(call.period, inf) if is_unlimited else source
                source.take(share)
                call.shares.append((source, share))
                self.used_by_source[source.source] += share
                owed -= share
        if owed:
            call.period.allowance_used += owed
            call.shares.append((None, owed))
            self.used_by_source["uncovered"] += owed
        call.period.used += call.credits

    def refund(self, call):
        """Returns the credits refunded, and by `models` those of them that must come as a new grant."""
        refunded, replaced = 0, Counter()
        for source, share in call.shares:
            if source is not None and source.source == "grant" and source.is_gone:
                continue
            if source is None:
                call.period.allowance_used -= share
            elif self.takes_back(source):
                source.take(-share)
            else:
                replaced[source.models] += share
            self.used_by_source[source.source if source else "uncovered"] -= share
            refunded += share
        call.shares, call.period.used = [], call.period.used - refunded
        return refunded, replaced

    def takes_back(self, source):
        match source.source:
            case "allowance":
                return source.limit == inf or source.period is self.period
            case "refill":
                running = self.refills(self.period, self.now)
                return any((each.kind, each.window) == (source.kind, source.window) for each in running)
            case "rollover":
                return source.lasts(self.period.last_moment(self.now))
        return source.lasts(self.now)
