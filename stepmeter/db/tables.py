"""The ledger's tables, as Python's statements need them. A test compares them with the migrations.

Only the migrations have the indexes, the unique and check constraints, and the tables that only SQL uses.
"""

from typing import Any

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    Column,
    DateTime,
    ForeignKey,
    ForeignKeyConstraint,
    Identity,
    Integer,
    LargeBinary,
    MetaData,
    Numeric,
    Table,
    Text,
    Uuid,
)
from sqlalchemy.dialects.postgresql import JSONB

from stepmeter.core.requests import Usage

metadata = MetaData(schema="stepmeter")
Timestamp = DateTime(timezone=True)

TOKEN_COUNTS = tuple(Usage.__dataclass_fields__)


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
    Column("stripe_customer_id", Text),
    Column("stripe_subscription_id", Text),  # The live subscription that the periods follow.
    required("created_at", Timestamp),
    required("books_are_open", Boolean),  # See `stepmeter.open_books`.
    # Usage that is handed in with an earlier date than this was observed. It is NULL for an organization that
    # never was observed, and in 9999 until the first charge under another enforcement.
    Column("observed_until", Timestamp),
    # While this is set, it may be observed use that has lowered the balance, so no top-up is bought.
    required("last_call_was_observed", Boolean),
    Column("overage_limit", BigInteger),  # Its own, under the plan's.
    # These two flags spare guard and track a look at other tables.
    required("owes_overage", Boolean),  # One of its payments is `unpaid`.
    required("tops_up", Boolean),  # Its row in `top_ups` is in force.
    # Once set, its soft limits count holds too. It is never unset, as that would only save one query.
    required("had_rejected_entry", Boolean),
    required("has_first_grants", Boolean),  # Without it, no step looks for any.
    Column("rollover", JSONB),  # The plan's terms, as they were last stored.
    Column("rollover_since", Timestamp),
    Column("unrolled_period", JSONB),  # See `stepmeter.roll_over`.
    Column("name", Text),
    required("seats", BigInteger),  # The quantity of the subscription's plan.
    required("per_seat", Boolean),  # Kept in case the plan leaves the settings.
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
    required("refunded", BigInteger),  # The part of `used` that was given back.
    required("replaced", BigInteger),  # The part of that which came as a new grant.
    required("replaced_extra", BigInteger),  # The part of that which grants had paid for.
    # What imports have added to a period's use. It is negative if a file gave less than was charged here.
    required("imported", BigInteger),
    # The allowance that was used after the last observed charge. No threshold up to there is alerted.
    required("observed_up_to", BigInteger),
    required("overage", BigInteger),  # Like `extra`, no part of the allowance.
    # The parts of a period's charges that were paid by refills, by rolled credits, and by a later allowance.
    required("from_refills", BigInteger),
    required("from_rollover", BigInteger),
    required("borrowed", BigInteger),
    # The parts of a period's allowance that paid for an earlier period's late steps, and that rolled over.
    required("lent", BigInteger),
    required("rolled", BigInteger),
)

journal = table(
    "journal",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    owner(),
    required("period_id", BigInteger),
    Column("user_id", Text),
    *(required(name, Text) for name in ("provider", "model", "model_type")),
    *(required(name, Text) for name in ("provider_type", "credential_source", "source")),
    Column("source_id", Text),
    *(Column(name, BigInteger) for name in TOKEN_COUNTS),
    Column("cost_usd", Numeric),
    required("credits", BigInteger),
    Column("response_time_ms", BigInteger),
    Column("namespace", Text),
    Column("workflow_id", LargeBinary),  # UTF-8. Temporal allows NUL in it, and `text` does not.
    required("run_id", Text),
    required("is_local", Boolean),
    Column("answer", LargeBinary),
    required("ran_at", Timestamp),
    required("recorded_at", Timestamp),
    Column("committed_at", Timestamp),
    required("cost_is_estimated", Boolean),  # The call was stopped before the provider had counted it all.
    # The commit copies the rest to the entries. `stepmeter.shares` reads the split.
    Column("split", JSONB),
    Column("team", Text),
    Column("budgets", ARRAY(Text)),
    Column("idempotency_key", Text),
    Column("root_workflow_id", LargeBinary),
    Column("root_run_id", Text),
    Column("refundable_run_id", Text),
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
    Column("amount", Numeric),  # What was paid for it, in Stripe's units, such as cents.
    Column("currency", Text),
    Column("stripe_payment_id", Text),
    required("expiry_is_booked", Boolean),
    Column("revoked_at", Timestamp),  # By the operator, even if nothing was left to take.
    required("first", Boolean),
    Column("models", ARRAY(Text)),
    required("revoked_by_operator", BigInteger),  # Nothing in Stripe restores these.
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
)


# Refusals and provider failures. One row stands for `count` of them, and names the first one's run.
incidents = table(
    "incidents",
    serial_id(),
    required("merge_key", Uuid(as_uuid=False)),
    owner(),
    required("cause", Text),
    required("message", Text),
    Column("user_id", Text),
    Column("namespace", Text),
    Column("workflow_id", LargeBinary),
    Column("run_id", Text),
    required("count", BigInteger),
    required("first_at", Timestamp),
    required("last_at", Timestamp),
    Column("is_merged", Boolean, nullable=False, server_default="false"),  # Its `count` covers unlike ones.
    Column("is_observed", Boolean, nullable=False, server_default="false"),  # The call went ahead.
)
