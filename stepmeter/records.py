"""What the services return, and the usage that a caller can hand in."""

from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, Literal, TypeVar

from stepmeter.core.checks import Id, Quantity
from stepmeter.core.requests import CredentialSource, ProviderType, Usage

QuotaType = Literal["trial", "free", "paid"]
Source = Literal["refill", "rollover", "allowance", "grant", "overage"]
PaymentState = Literal["pending", "unpaid", "paid", "failed", "void"]
RecordT = TypeVar("RecordT")


def from_row(kind: type[RecordT], row: Any, **given: Any) -> RecordT:
    """Builds a record from the same-named columns of a row, with times in UTC. Defaults fill the rest."""
    names = [each.name for each in fields(kind)]  # type: ignore[arg-type]
    names = [name for name in names if name in given or name in row or not hasattr(kind, name)]
    values = {name: given[name] if name in given else row[name] for name in names}
    return kind(**{k: v.astimezone(UTC) if isinstance(v, datetime) else v for k, v in values.items()})


@dataclass(frozen=True)
class Organization:
    id: str
    plan: str
    quota_type: QuotaType
    stripe_customer_id: str | None
    created_at: datetime
    name: str | None = None


@dataclass(frozen=True)
class Leftover:
    """Something that Stepmeter has not removed, and that may still hold personal data or move money."""

    kind: str
    """A fixed name for programs, such as "grant_reason" or "stripe_subscription"."""
    message: str
    """What is left, and what to do about it."""
    ids: tuple[str, ...] = ()
    """The objects in Stripe, or the rows whose reason contains the user's id."""


@dataclass(frozen=True)
class ImportedOrganization:
    """The balance that a row of an import has led to, or would lead to in a dry run."""

    line: int
    id: str
    is_new: bool
    plan: str
    limit: int
    """The period's allowance; -1 is unlimited."""
    used: int
    """Of the allowance."""
    extra_remaining: int
    remaining: int | None
    """None when unlimited."""
    period_end: datetime
    note: str | None
    """What the operator should know, such as that Stripe has the organization on another plan."""


@dataclass(frozen=True)
class Balance:
    """What is left in one source of credits."""

    source: Source
    remaining: int | None
    """None for an unlimited allowance."""
    expires_at: datetime | None
    models: tuple[str, ...] | None
    """The only models that it pays for. None means all of them."""
    grant_id: int | None
    refill: str | None = None
    """Names a refill, as in "day" or "week for openai:gpt-6-mini"."""


@dataclass(frozen=True)
class CapStatus:
    """One of the plan's caps, in its present window."""

    unit: Literal["credits", "calls"]
    limit: int
    per: str
    each: Literal["organization", "user"]
    models: tuple[str, ...] | None
    used: int | None
    """None for a cap on each user, unless the status is that of one user."""
    remaining: int | None
    renews_at: datetime | None
    """When the window closes, and the cap has all its room again. None if no window is open."""


@dataclass(frozen=True)
class Concurrency:
    limit: int
    in_flight: int
    waiting: int


@dataclass(frozen=True)
class QuotaStatus:
    quota_type: QuotaType
    plan: str
    limit: int
    """The period's allowance; -1 is unlimited."""
    used: int
    """Credits charged in this period, less refunds. Pending steps and extra credits are included."""
    pending: int
    held: int
    """Credits that strict enforcement holds for calls in flight. They are not in `used`."""
    remaining: int | None
    """What is left in every source that pays for any model, overage apart. None when unlimited."""
    extra_used: int
    extra_remaining: int
    period_start: datetime | None
    period_end: datetime | None
    """When the allowance renews. A trial does not, so its period goes on until the plan changes."""
    percent_used: float
    """Of the allowance alone."""
    is_exceeded: bool
    """Nothing is `remaining`, and no overage. A source with `models` may still pay for those."""
    overage_used: int = 0
    """The part of `used` that is invoiced as overage."""
    overage_remaining: int = 0
    """What may still be spent as overage, after `remaining`."""
    allowance_used: int = 0
    """The credits that count against `limit`."""
    refunded: int = 0
    """Credits that were charged in this period and given back. They are not in `used`."""
    balances: tuple[Balance, ...] = ()
    """What is left in each source, in the order in which they are spent."""
    caps: tuple[CapStatus, ...] = ()
    concurrency: Concurrency | None = None
    """None unless the plan has `concurrent_calls`."""
    allowed_models: tuple[str, ...] | None = None
    """What the plan may use on the platform's key. None means every model."""


@dataclass(frozen=True)
class OverageStatus:
    price: Decimal | None
    """Of a credit. None if the plan has no overage, or none in the currency of the subscription."""
    currency: str | None
    plan_limit: int
    own_limit: int | None
    """The organization's lower limit; 0 is off."""
    used: int
    remaining: int
    is_stopped: bool
    """Whether an overage invoice is unpaid."""


@dataclass(frozen=True)
class TopUpOffer:
    """What each top-up would buy, and how it would be paid."""

    pack: str
    credits: int
    amount: Decimal
    currency: str
    card: str | None
    """Such as "visa 4242". None if no method is saved that can pay for it."""
    plus_tax: bool = field(default=False, kw_only=True)
    """Whether tax may be added to `amount`."""
    offer_id: str = field(default="", kw_only=True, compare=False)
    """Changes with any of the above, and with the card. Pass it to `set_top_up` to agree to just this."""


@dataclass(frozen=True)
class TopUp(TopUpOffer):
    """The offer to which an organization has agreed."""

    threshold: int
    monthly_cap: int
    """Purchases in a calendar month, in UTC."""
    bought_this_month: int
    agreed_at: datetime
    stopped_reason: str | None
    """Why nothing more is bought until the organization agrees again."""


@dataclass(frozen=True)
class Payment:
    """An overage invoice or an automatic top-up."""

    id: int
    kind: Literal["overage", "top_up"]
    state: PaymentState
    credits: int
    amount: Decimal
    currency: str
    stripe_id: str | None
    """Of the invoice or PaymentIntent."""
    problem: str | None
    created_at: datetime


@dataclass(frozen=True)
class CollectionStatus:
    """Whether overage invoices and top-ups may take money."""

    is_paused: bool
    paused_at: datetime | None
    reason: str | None
    """What the operator gave as the reason for the pause."""
    open_payments: int
    """How many payments of all organizations are `pending` or `unpaid`."""


@dataclass(frozen=True)
class AllowanceChange:
    """The allowance as a change left it, and the cause."""

    id: int
    changed_at: datetime
    cause: str
    reference: str | None
    """The Stripe event behind the change, if any."""
    quota_type: QuotaType
    plan: str
    limit: int
    period_start: datetime
    extra_credits: int
    """Extra credits that this change gave, or took back if negative."""


@dataclass(frozen=True)
class Grant:
    id: int
    credits: int
    spent: int
    revoked: int
    reason: str | None
    expires_at: datetime | None
    created_at: datetime
    amount: Decimal | None = None
    """What was paid for the credits, before tax. None if they were given."""
    currency: str | None = None
    stripe_payment_id: str | None = None
    """The payment in Stripe that bought the pack."""
    first: bool = False
    """Whether it is spent before every other source, and not after the allowance."""
    models: tuple[str, ...] | None = None
    """The only models that it pays for. None means all of them."""


@dataclass(frozen=True)
class UserBudget:
    user_id: str | None
    """None for the budget of each user who has none of their own."""
    credits: int
    used: int | None
    """What the user has spent in this period."""


@dataclass(frozen=True)
class TeamBudget:
    team: str | None
    """None for the budget of each team that has none of its own."""
    credits: int
    used: int | None
    """What the team has spent in this period."""


@dataclass(frozen=True)
class Credential:
    provider: str
    model: str | None
    pool_name: str | None
    weight: int
    masked_key: str
    credential_source: CredentialSource
    preferred: bool
    """False while the organization prefers the platform's key for this provider."""
    resting_until: datetime | None
    updated_at: datetime


@dataclass(frozen=True)
class ModelInfo:
    id: str
    """As a step names it: "provider:model"."""
    type: str
    credits: int | None
    """What a call on the platform's key costs; None where that follows its estimated cost."""
    input_usd_per_million: Decimal | None
    output_usd_per_million: Decimal | None
    on_platform: bool
    """Whether it may run on the platform's key."""
    is_default: bool
    per: int | None = None
    """How many units `credits` pays for, if the model's rule says."""


@dataclass(frozen=True, kw_only=True)
class UsageRequest:
    """A call made outside Stepmeter, for `track_usage`."""

    organization_id: Id
    provider: str
    model: str
    usage: Usage = field(default_factory=Usage)
    model_type: str = "llm"
    provider_type: ProviderType = "SYSTEM"
    credential_source: CredentialSource | None = None
    """Defaults to the provider type."""
    credits: int | None = None
    """Defaults to the pricing rules. A `CUSTOM` call costs 0 whatever this says."""
    cost: Decimal | None = None
    """In US dollars. Defaults to an estimate from the tokens."""
    user_id: Id | None = None
    team: Id | None = None
    source: str = "other"
    source_id: Id | None = None
    response_time_ms: int | None = None
    timestamp: datetime | None = None
    idempotency_key: str | None = None
    quantity: Quantity | None = None
    """The units that multiply the model's price. `credits` and `cost` are for all of them together."""


@dataclass(frozen=True)
class Charge:
    credits: int
    is_duplicate: bool
    """True if the idempotency key had been used. `credits` is then what that first call was charged."""
    is_backdated: bool = False
    """True if the usage is dated before the organization's present period."""
    counted_in: datetime | None = None
    """For backdated usage, the start of the period that counts it. That is usually not the present one."""


HoldStatus = Literal["held", "expired", "charged", "released"]


@dataclass(frozen=True, kw_only=True)
class Hold:
    """Room for some work, which a service has asked for over HTTP."""

    id: str
    status: HoldStatus
    """One that has expired keeps no room any more, but it can still be charged."""
    model: str
    quantity: int | float | None
    """As it was asked for."""
    credits: int
    """What was charged. Until then, it is the price of what was asked for."""
    idempotency_key: str
    expires_at: datetime
    is_duplicate: bool
    """True if the key had been charged before this request."""


@dataclass(frozen=True)
class Refund:
    credits: int
    """The credits that this refund gave back. It is 0 if all had been refunded before."""
    overage_cancelled: int
    """The part of `credits` that will not be invoiced as overage after all."""
    granted: int
    """The part of `credits` that came as a grant for 30 days, as its source had expired or been invoiced."""
    not_refunded: int
    """Credits that stay charged, because the grant that paid for them has been revoked."""


@dataclass(frozen=True)
class Rotation:
    rotated_keys: int
    unreadable_keys: int
    """Keys that none of the encryption keys opens."""


@dataclass(frozen=True)
class Alert:
    """An organization has reached `threshold` percent of its allowance, or a payment of its has failed."""

    id: str
    organization_id: str
    plan: str
    threshold: int
    used: int
    limit: int
    period_start: datetime
    period_end: datetime
    created_at: datetime
    type: str = "quota.threshold_reached"
    """Or "top_up.failed" or "overage.unpaid", which have a `reason` and a `threshold` of 0.

    Or "cap.reached", whose `reason` names the cap, and whose period is the cap's window.
    """
    reason: str | None = None


@dataclass(frozen=True)
class Discrepancy:
    organization_id: str
    problem: str


@dataclass(frozen=True)
class SweepReport:
    committed_steps: int
    pruned_steps: int
    expired_holds: int
    dispatched_alerts: int
    pending_steps: int
    """What is left: the recent steps of runs that are still open."""
