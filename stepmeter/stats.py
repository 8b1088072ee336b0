"""What the reports return."""

from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from typing import Literal

from stepmeter.core.requests import ProviderType

Interval = Literal["day", "week", "month"]
Concern = Literal["losing", "nearly_exhausted"]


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
    """Like refusals or provider failures of one hour. The message and the run are the latest one's."""

    organization_id: str
    cause: str
    """`organization_limit`, `user_budget`, `workflow_budget`, `credential`, `configuration`,
    `invalid_request`, or `provider_` and the `kind` of a `ProviderError`."""
    message: str
    user_id: str | None
    namespace: str | None
    workflow_id: str | None
    run_id: str | None
    id: int
    count: int
    first_at: datetime
    last_at: datetime


@dataclass(frozen=True, kw_only=True)
class Run:
    """What a workflow run has charged one organization."""

    namespace: str
    workflow_id: str
    run_id: str
    workflow: str | None
    organization_id: str
    steps: int
    credits: int
    is_pending: bool
    last_step_at: datetime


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
    is_nearly_exhausted: bool
    """What it has left is a fifth of its allowance or less."""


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
