"""The ledger's tables. The migrations create them, with their check constraints; a test compares the two."""

from typing import Any

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    Column,
    Date,
    DateTime,
    ForeignKey,
    ForeignKeyConstraint,
    Identity,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Numeric,
    Table,
    Text,
    UniqueConstraint,
    Uuid,
    text,
)

metadata = MetaData(schema="stepmeter")
Timestamp = DateTime(timezone=True)

TOKEN_COUNTS = (
    "input_tokens",
    "output_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
    "reasoning_tokens",
)


def table(name: str, *parts: Any) -> Table:
    return Table(name, metadata, *parts)


def required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def serial_id() -> Column[int]:
    return Column("id", BigInteger, Identity(always=True), primary_key=True)


def owner(*, primary_key: bool = False) -> Column[str]:
    reference = ForeignKey("organizations.id", ondelete="CASCADE")
    return Column("organization_id", Text, reference, nullable=False, primary_key=primary_key)


def _period(*, primary_key: bool = False) -> list[Any]:
    return [
        Column("organization_id", Text, nullable=False, primary_key=primary_key),
        Column("period_id", BigInteger, nullable=False, primary_key=primary_key),
        ForeignKeyConstraint(
            ["organization_id", "period_id"], ["periods.organization_id", "periods.id"], ondelete="CASCADE"
        ),
    ]


def _usage() -> list[Any]:
    return [
        Column("user_id", Text),
        *(required(name, Text) for name in ("provider", "model", "model_type")),
        *(required(name, Text) for name in ("provider_type", "credential_source", "source")),
        Column("source_id", Text),
        *(Column(name, BigInteger) for name in TOKEN_COUNTS),
        Column("cost_usd", Numeric),
        required("credits", BigInteger),
        Column("response_time_ms", BigInteger),
    ]


organizations = table(
    "organizations",
    Column("id", Text, primary_key=True),
    required("quota_type", Text),
    required("plan", Text),
    required("credit_limit", BigInteger),
    required("custom_limit", Boolean),  # False: the limit follows the plan in the settings.
    required("anchor", Timestamp),  # Monthly windows are counted from here.
    required("opens_at", Timestamp),  # The window that holds this moment is the first, and always open.
    Column("paid_through", Timestamp),  # No window opens at or after this. For a trial, its end.
    Column("reset_window", Timestamp),  # The window that starts here was reset by hand...
    Column("reset_at", Timestamp),  # ...at this moment, which starts a period of its own.
    Column("user_budget", BigInteger),
    Column("stripe_customer_id", Text, unique=True),
    Column("stripe_subscription_id", Text),  # The live subscription that the periods follow.
    required("created_at", Timestamp),
)

allowance_changes = table(
    "allowance_changes",
    serial_id(),
    owner(),
    required("changed_at", Timestamp),
    required("cause", Text),
    Column("reference", Text),
    required("quota_type", Text),
    required("plan", Text),
    required("credit_limit", BigInteger),
    required("period_start", Timestamp),
    required("extra_credits", BigInteger),
    Index("allowance_changes_by_organization", "organization_id", "id"),
)

periods = table(
    "periods",
    owner(primary_key=True),
    serial_id(),
    required("quota_type", Text),
    required("starts_at", Timestamp),
    required("ends_at", Timestamp),
    required("used", BigInteger),  # The credits in usage rows.
    required("pending", BigInteger),  # The credits in journal entries not yet committed.
    required("extra", BigInteger),  # The part of both that grants paid for.
    UniqueConstraint("organization_id", "quota_type", "starts_at"),
)

journal = table(
    "journal",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    *_period(),
    *_usage(),
    Column("namespace", Text),
    Column("workflow_id", LargeBinary),  # UTF-8. Temporal allows NUL in it, and `text` does not.
    required("run_id", Text),
    required("is_local", Boolean),
    Column("answer", LargeBinary),
    required("ran_at", Timestamp),
    required("recorded_at", Timestamp),
    Column("committed_at", Timestamp),
    required("cost_is_estimated", Boolean),  # The call was stopped before the provider had counted it all.
    Index("journal_pending", "run_id", postgresql_where=text("committed_at IS NULL")),
    Index(
        "journal_leftover_answers",
        "run_id",
        postgresql_where=text("committed_at IS NOT NULL AND answer IS NOT NULL"),
    ),
    Index("journal_by_organization", "organization_id", "recorded_at"),
    Index("journal_by_age", "recorded_at"),
)

# What is left of a journal entry once it is compacted.
charged_steps = table(
    "charged_steps",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    required("period_id", BigInteger),
    required("credits", BigInteger),
    required("recorded_hour", Timestamp),
    Index("charged_steps_by_age", "recorded_hour"),
)

# Attempts that started before this moment are not charged.
given_up_steps = table(
    "given_up_steps",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    required("started_before", Timestamp),
    Index("given_up_steps_by_age", "started_before"),
)

usage_rows = table(
    "usage_rows",
    serial_id(),
    required("created_at", Timestamp),  # When the row's first step ran.
    owner(),
    required("period_id", BigInteger),
    *_usage(),
    required("calls", Integer),
    required("unpriced_calls", Integer),  # Calls whose cost is unknown and so not in `cost_usd`.
    required("estimated_calls", Integer),  # Calls whose part of `cost_usd` rests on guessed token counts.
    Column("total_tokens", BigInteger),
    Index("usage_rows_by_organization", "organization_id", "created_at"),
)

holds = table(
    "holds",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    Column("attempt_id", Text, primary_key=True),
    owner(),
    Column("user_id", Text),
    required("workflow_scopes", ARRAY(Text)),
    required("credits", BigInteger),
    required("expires_at", Timestamp),
    Index("holds_by_organization", "organization_id"),
)

user_budgets = table(
    "user_budgets",
    owner(primary_key=True),
    Column("user_id", Text, primary_key=True),
    required("credits", BigInteger),
)

user_spending = table(
    "user_spending",
    *_period(primary_key=True),
    Column("user_id", Text, primary_key=True),
    required("credits", BigInteger),
)

workflow_spending = table(
    "workflow_spending",
    owner(primary_key=True),
    Column("scope", Text, primary_key=True),  # See `wire.Payer`.
    required("credits", BigInteger),
    required("last_day", Date),  # Not a time, so that most updates leave the index alone.
    Index("workflow_spending_by_age", "last_day"),
)

grants = table(
    "grants",
    serial_id(),
    owner(),
    Column("idempotency_key", Text),
    Column("reason", Text),
    required("credits", BigInteger),
    required("spent", BigInteger),
    required("revoked", BigInteger),
    Column("expires_at", Timestamp),
    required("created_at", Timestamp),
    UniqueConstraint("organization_id", "idempotency_key"),
)

alerts = table(
    "alerts",
    Column("id", Uuid(as_uuid=False), primary_key=True),
    *_period(),
    required("threshold", Integer),
    required("used", BigInteger),
    required("credit_limit", BigInteger),
    required("created_at", Timestamp),
    Column("dispatched_at", Timestamp),
    UniqueConstraint("organization_id", "period_id", "threshold"),
    Index("alerts_waiting", "created_at", postgresql_where=text("dispatched_at IS NULL")),
)

credentials = table(
    "credentials",
    serial_id(),
    owner(),
    required("provider", Text),
    Column("model", Text),
    Column("pool_name", Text),
    required("weight", Integer),
    required("sealed_key", LargeBinary),
    Column("resting_until", Timestamp),
    required("updated_at", Timestamp),
    UniqueConstraint(
        *("organization_id", "provider", "model", "pool_name"),
        name="one_key_per_slot",
        postgresql_nulls_not_distinct=True,
    ),
)

provider_preferences = table(
    "provider_preferences",
    owner(primary_key=True),
    Column("provider", Text, primary_key=True),
    required("provider_type", Text),
)

default_models = table(
    "default_models",
    owner(primary_key=True),
    Column("model_type", Text, primary_key=True),
    required("model", Text),
)
