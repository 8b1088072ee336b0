"""The tables, as Python's statements need them. A test compares them with the migrations.

Only the migrations have the indexes, the unique and check constraints, and the tables that only SQL uses.
An `amount` of money is in Stripe's units, such as cents.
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
    text,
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
    required("imported_overage", BigInteger),  # It counts against the overage limit, and is never invoiced.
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
    required("is_local", Boolean),  # A local activity ran the step, or may have fetched its answer.
    Column("answer", LargeBinary),
    required("ran_at", Timestamp),
    required("recorded_at", Timestamp),
    Column("committed_at", Timestamp),
    required("cost_is_estimated", Boolean),  # The call was stopped before the provider had counted it all.
    Column("history_bytes", Integer),  # The room that its answer takes in its run's history.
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

# Entries are only added. Their kinds are:
#   charge       steps of one run that have everything below in common, and were recorded on one UTC day
#   refund       credits of a charge that were given back
#   grant        a new grant's credits
#   revocation   unspent credits that were taken back, or restored after that
#   expiry       unspent credits that lapsed, or that a late step has used after all
#   opening      what a grant had left when the books began
#   import       the change that an import made to what a period has used
#   earlier_use  what a period had used when the books began
entries = table(
    "entries",
    serial_id(),
    owner(),
    required("kind", Text),
    required("recorded_at", Timestamp),
    Column("ran_at", Timestamp),  # When a charge's first step ran.
    required("credits", BigInteger),  # What the source gained, so a charge is negative.
    Column("calls", Integer),  # A call that two sources paid for is counted with the first.
    Column("period_id", BigInteger),
    # refill, rollover, allowance, grant, overage or uncovered. Calls that cost nothing have none.
    Column("source", Text),
    Column("is_unlimited", Boolean),  # Set for an allowance that had no limit.
    Column("grant_id", BigInteger),
    Column("refill", Text),  # Names the plan's rule.
    Column("rolled_from", BigInteger),  # The period whose credits had rolled over.
    Column("expires_at", Timestamp),  # Of a refill or of rolled credits, which have no row to say it.
    Column("models", ARRAY(Text)),  # The only models that the source pays for.
    *(Column(name, Text) for name in ("user_id", "team", "provider", "model")),
    Column("budgets", ARRAY(Text)),  # The scopes in `workflow_spending` that the credits count against.
    Column("idempotency_key", Text),
    Column("namespace", Text),
    Column("workflow_id", LargeBinary),
    Column("run_id", Text),
    # The outermost workflow, unless that is this one. Workers of release 0.2 give only its first run.
    Column("root_workflow_id", LargeBinary),
    Column("root_run_id", Text),
    Column("charge_id", BigInteger),  # The entry that a refund gives back.
    # The grant that a refund gave, because its source could take nothing back.
    Column("replacement_grant_id", BigInteger),
    Column("reason", Text),  # Of a refund.
    Column("refundable_run_id", Text),
)

# This mark is put in `awaited_settings`. A row without it was last applied by release 0.1, under older rules.
READ = "read"
IS_UNREAD = text(f"'{READ}' <> ALL (awaited_settings)")
# Payments, charges, Checkout sessions and invoices are known by their ids. The rest count as subscriptions.
IS_SUBSCRIPTION = text("id !~ '^(pi|ch|cs|in)_'")

# One row for each subscription, payment or invoice that events are about. The code calls these "objects".
stripe_subjects = table(
    "stripe_subjects",
    Column("id", Text, primary_key=True),
    Column("customer_id", Text),
    Column("account_id", Text),  # The customer's other id, with Accounts v2.
    Column("organization_id", Text, ForeignKey("organizations.id", ondelete="CASCADE")),
    Column("grant_id", BigInteger),  # The pack that the payment bought.
    Column("awaited_organization", Text),  # Named in Stripe, but not created yet.
    required("awaited_settings", ARRAY(Text)),  # Prices and packs that the settings lack.
    required("is_stale", Boolean),  # Its organization has been given another customer since.
    required("is_waiting", Boolean),  # Any of the last three, or it has no organization.
    required("related", ARRAY(Text)),  # Its invoices and their payments, which have rows here too.
    required("related_events", Integer),  # How many of their events have been applied to it.
    Column("settled", JSONB(none_as_null=True)),  # A `billing.settled.Settled`.
)

stripe_events = table(
    "stripe_events",
    serial_id(),
    Column("event_id", Text, nullable=False),
    Column("subject_id", Text, ForeignKey("stripe_subjects.id", ondelete="CASCADE"), nullable=False),
    required("type", Text),
    required("facts", JSONB),
    Column("problem", Text),  # Why it has had no effect yet, and the remedy.
    Column("dismissal", Text),  # The operator's reason for taking it off that list.
    required("received_at", Timestamp),
    Column("is_needed", Boolean),  # Set once `billing/superseded.py` or `settled.py` has judged it.
)

# The entitlement that was last applied. Comparing with it tells a change in Stripe from one made by hand.
stripe_entitlements = table("stripe_entitlements", owner(primary_key=True), required("entitlement", JSONB))

# What the events added up to when they were last read (`allowances.Derivation`), and when to read them again.
stripe_standings = table(
    "stripe_standings",
    owner(primary_key=True),
    required("standing", JSONB),
    Column("review_at", Timestamp),
)


# One row per paid invoice line or pack. An object's rows are corrected whenever its events are read.
revenue = table(
    "revenue",
    serial_id(),
    owner(),
    Column("subject_id", Text, ForeignKey("stripe_subjects.id", ondelete="CASCADE"), nullable=False),
    required("source_id", Text),  # The invoice, Checkout session or PaymentIntent.
    required("kind", Text),  # plan, pack, overage or other.
    Column("plan", Text),
    Column("currency", Text),
    # In minor units, without discounts, tax and what went back. Negative for credited time; NULL if unknown.
    Column("amount", BigInteger),
    required("starts_at", Timestamp),
    required("ends_at", Timestamp),  # Equal to the start for what is not paid by time.
    Column("paid_at", Timestamp),  # NULL in a row that release 0.2 wrote.
)

# A period's overage, by the terms on which its steps were admitted.
overages = table(
    "overages",
    *_period(primary_key=True),
    Column("customer_id", Text, primary_key=True),
    Column("currency", Text, primary_key=True),
    Column("price", Numeric, primary_key=True),  # Of a credit, in whole units.
    required("credits", BigInteger),
    required("invoiced", BigInteger),
    # The subscription that ran it up. It is empty for a plan that was set by hand, and in rows from 0.2.
    Column("subscription_id", Text, primary_key=True),
)

# What an organization has agreed to buy, at what price and on which card.
top_ups = table(
    "top_ups",
    owner(primary_key=True),
    *(required(name, Text) for name in ("pack", "currency", "customer_id", "payment_method_id", "card")),
    *(required(name, BigInteger) for name in ("credits", "amount", "threshold", "monthly_cap")),
    required("agreed_at", Timestamp),
    Column("stopped_reason", Text),
    required("plus_tax", Boolean),  # Whether it was told that tax may be added.
)

# Each intent to take money, written before Stripe hears of it.
payments = table(
    "payments",
    serial_id(),
    Column("key", Uuid(as_uuid=False), nullable=False),  # See `stepmeter.payment_key`.
    owner(),
    *(required(name, Text) for name in ("kind", "state", "customer_id", "currency", "description")),
    required("amount", BigInteger),
    required("credits", BigInteger),
    Column("starts_at", Timestamp),
    Column("ends_at", Timestamp),
    Column("cycle", Timestamp),  # The latest close of a period when this overage was invoiced.
    Column("stripe_id", Text),  # The only object that may move its money.
    Column("problem", Text),
    Column("check_at", Timestamp),  # When its workflow is next started, until it has ended.
    required("alert_due", Boolean),
    required("created_at", Timestamp),
    Column("subscription_id", Text),  # The subscription whose tax and payment method its invoice takes.
    Column("delay", Text),  # Why the latest attempt could not ask Stripe.
    Column("void_reason", Text),  # Set when it is called off, before its object in Stripe is.
    required("is_rebuilt", Boolean),  # It was found in Stripe after a backup was restored.
    required("lost_credits", BigInteger),  # The part of a rebuilt invoice whose usage the books do not have.
    required("lost_amount", Numeric),
    Column("double_of", Text),  # The Stripe id of another payment that was made for the same reason.
)
