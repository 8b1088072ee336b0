"""What the reports return."""

from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Literal

from stepmeter.core.requests import ProviderType

Interval = Literal["day", "week", "month"]
Concern = Literal["losing", "nearly_exhausted"]
EntryKind = Literal["charge", "refund", "grant", "revocation", "expiry", "opening", "import"]


@dataclass(frozen=True, kw_only=True)
class UsageTotals:
    """Sums over some calls. Tokens and cost add up what is known, and are None if no call's is."""

    calls: int
    credits: int
    input_tokens: int | None
    output_tokens: int | None
    total_tokens: int | None
    cache_read_tokens: int | None
    cache_write_tokens: int | None
    reasoning_tokens: int | None
    cost: Decimal | None
    """The estimate of the providers' charge, in US dollars."""
    unpriced_calls: int
    """Calls whose cost is unknown, and so not in `cost`."""
    estimated_calls: int = 0
    """Calls that were stopped early, whose part of `cost` rests on guessed token counts."""


@dataclass(frozen=True, kw_only=True)
class UsageGroup(UsageTotals):
    """The calls that share a model, a payer and a source."""

    provider: str
    model: str
    model_type: str
    provider_type: ProviderType
    source: str
    source_id: str | None
    user_id: str | None
    """None unless the statistics are `by_user`."""
    team: str | None = None
    """None unless the statistics are `by_team`."""


@dataclass(frozen=True, kw_only=True)
class UsageBucket:
    """One UTC day, week or month."""

    start: date
    """The day, the week's Monday or the first of the month."""
    totals: UsageTotals
    groups: list[UsageGroup]


@dataclass(frozen=True, kw_only=True)
class UsageStats:
    organization_id: str
    period_start: datetime
    period_end: datetime
    """The first moment that is left out."""
    interval: Interval
    totals: UsageTotals
    groups: list[UsageGroup]
    """For the whole span, most credits first."""
    buckets: list[UsageBucket]
    """Oldest first, the empty ones included."""


@dataclass(frozen=True, kw_only=True)
class Incident:
    """A refusal or failure, and its repeats within one hour. The message and the run are the first one's."""

    organization_id: str
    cause: str
    """`organization_limit`, `user_budget`, `team_budget`, `workflow_budget`, `cap`, `model_not_allowed`,
    `credential`, `configuration`, `invalid_request`, or `provider_` and the `kind` of a `ProviderError`."""
    message: str
    user_id: str | None
    namespace: str | None
    workflow_id: str | None
    run_id: str | None
    id: int
    count: int
    first_at: datetime
    last_at: datetime
    is_merged: bool = False
    """Whether it also counts those of other runs or users, or with other messages, as there were so many."""
    is_observed: bool = False
    """Whether the calls went ahead under `enforcement = "observe"`. Enforcement would have refused them."""


@dataclass(frozen=True, kw_only=True)
class Run:
    """What a workflow run has charged one organization. That is nothing if its first step failed."""

    namespace: str
    workflow_id: str
    run_id: str
    workflow: str | None
    organization_id: str
    steps: int
    credits: int
    is_pending: bool
    last_step_at: datetime
    user_ids: tuple[str, ...] = ()
    """The users that its steps were billed to."""
    has_incidents: bool = False
    """Whether one of its steps was refused, or an attempt at one failed."""


@dataclass(frozen=True, kw_only=True)
class Margin:
    """What calls on the platform's keys cost, and what was paid for them."""

    calls: int
    credits: int
    cost: Decimal | None
    """In US dollars; None if no call's cost is known."""
    unpriced_calls: int
    estimated_calls: int = 0
    revenue: dict[str, Decimal]
    """What is known of it, by currency, such as `{"usd": Decimal("49")}`."""
    has_unknown_revenue: bool
    margin: Decimal | None
    """In US dollars; None if any cost or revenue is unknown, or any revenue is in another currency."""


@dataclass(frozen=True, kw_only=True)
class MarginBucket(Margin):
    start: date


@dataclass(frozen=True, kw_only=True)
class MarginGroup(Margin):
    name: str | None
    """None for the rest: all but the 100 costliest, and the revenue of plans on which no credit was spent."""


@dataclass(frozen=True, kw_only=True)
class OrganizationMargin(Margin):
    organization_id: str
    name: str | None
    stripe_customer_id: str | None
    plan: str
    remaining: int | None
    """Credits left; None when unlimited."""
    is_losing: bool
    """It cost at least $1 more than it paid. What it has paid for the rest of its month counts too."""
    is_nearly_exhausted: bool
    """What it has left is a fifth of its allowance or less."""
    may_be_losing: bool = False
    """It cost at least $1 more than it is known to have paid, but some of its revenue is unknown."""
    paid_ahead: dict[str, Decimal] = field(default_factory=dict)
    """What its payments in the span have paid for the time after it, by currency. It is not in `revenue`."""


@dataclass(frozen=True, kw_only=True)
class Margins:
    period_start: datetime
    period_end: datetime
    """The first moment that is left out."""
    interval: Interval
    totals: Margin
    buckets: list[MarginBucket]
    plans: list[MarginGroup]
    models: list[MarginGroup]
    features: list[MarginGroup]
    organizations: list[OrganizationMargin]
    """One page. The loss-making and the nearly exhausted come first, and then the lowest margins."""


@dataclass(frozen=True, kw_only=True)
class BookEntry:
    """One change to an organization's credits. A charge sums a run's like steps of one UTC day."""

    id: int | None
    """None while it is pending."""
    organization_id: str
    kind: EntryKind
    recorded_at: datetime
    credits: int
    """What the source gained, so a charge is negative."""
    source: str | None
    """`refill`, `rollover`, `allowance`, `grant`, `overage` or `uncovered`. Free calls have none."""
    grant_id: int | None
    refill: str | None
    calls: int | None
    """A call that two sources paid for is counted with the first."""
    ran_at: datetime | None
    user_id: str | None
    team: str | None
    provider: str | None
    model: str | None
    namespace: str | None
    workflow_id: str | None
    run_id: str | None
    root_workflow_id: str | None
    """The outermost workflow, if this one is its child."""
    idempotency_key: str | None
    charge_id: int | None
    """The entry that a refund gives back."""
    replacement_grant_id: int | None
    """The grant that a refund gave, because its source could take nothing back."""
    reason: str | None
    is_pending: bool
    """The steps are charged, but their run has not committed them yet."""
    cursor: str
    """Pass it as `before` to list the entries that are older than this one."""


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """What a workflow and its children cost."""

    workflow_id: str
    organization_ids: list[str]
    calls: int
    charged: int
    refunded: int
    credits: int
    """What was charged, less what was refunded."""
    paid_by: dict[str, int]
    """The credits that were charged, by source."""
    entries: list[BookEntry]
    """Oldest first. Of more than 1,000, these are the newest; the sums cover them all."""
    has_more_entries: bool


@dataclass(frozen=True, kw_only=True)
class Statement:
    """One UTC month. For grants, `opening + added - used - expired - revoked = closing`."""

    month: str
    organization_id: str | None
    """None for the whole business."""
    is_closed: bool
    """A closed month never changes."""
    used_by_source: dict[str, int]
    """Credits used, less refunds. A source whose figure is 0 is left out."""
    opening: int
    added: int
    used: int
    expired: int
    revoked: int
    closing: int
    unspent: dict[str, Decimal]
    """The money paid for the credits in `closing`, by currency."""


@dataclass(frozen=True, kw_only=True)
class ProviderTotals:
    """Sums over calls on the platform's keys. Tokens that a provider did not report count as 0."""

    calls: int
    input_tokens: int
    output_tokens: int
    cache_read_tokens: int
    cache_write_tokens: int
    reasoning_tokens: int
    cost: Decimal | None
    """In US dollars; None if no call's cost is known."""
    unpriced_calls: int
    estimated_calls: int


@dataclass(frozen=True, kw_only=True)
class ModelUsage(ProviderTotals):
    provider: str
    model: str
    paid_twice: ProviderTotals
    """The part of these sums for which no customer was charged."""


@dataclass(frozen=True, kw_only=True)
class ProviderUsage:
    """What the providers should invoice for one UTC month."""

    month: str
    totals: ProviderTotals
    paid_twice: ProviderTotals
    """The part of `totals` that answered a step a second time, or after its attempt had been given up."""
    models: list[ModelUsage]
    """In the order of their providers and names."""
