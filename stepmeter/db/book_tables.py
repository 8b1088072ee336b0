"""The books: the entries, which say which credits paid for what, and the columns that go with them."""

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    Column,
    Date,
    Index,
    Integer,
    LargeBinary,
    Numeric,
    Text,
    text,
)
from sqlalchemy.dialects.postgresql import JSONB

from stepmeter.db.billing_tables import grants as grants
from stepmeter.db.tables import (
    Timestamp,
    journal,
    organizations,
    owner,
    periods,
    required,
    serial_id,
    table,
    user_spending,
    workflow_spending,
)


def _index_where_set(name: str, column: str) -> Index:
    return Index(name, column, postgresql_where=text(f"{column} IS NOT NULL"))


# One row, with the moment of the migration that began the books.
books = table("books", Column("started_at", Timestamp, primary_key=True))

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
    Column(
        "replacement_id", BigInteger
    ),  # The grant that a refund gave, as its source could take nothing back.
    Column("reason", Text),  # Of a refund.
    Index("entries_by_organization", "organization_id", "recorded_at"),
    Index("entries_by_age", "recorded_at"),
    _index_where_set("entries_by_workflow", "workflow_id"),
    _index_where_set("entries_by_root_workflow", "root_workflow_id"),
    _index_where_set("entries_by_key", "idempotency_key"),
    _index_where_set("entries_by_charge", "charge_id"),
    Index(
        "entries_by_root_run",
        "root_run_id",
        postgresql_where=text("root_run_id IS NOT NULL AND root_workflow_id IS NULL"),
    ),
)

# The commit copies these to the entries. `stepmeter.shares` reads the split.
journal.append_column(Column("split", JSONB))
journal.append_column(Column("team", Text))
journal.append_column(Column("budgets", ARRAY(Text)))
journal.append_column(Column("idempotency_key", Text))
journal.append_column(Column("root_workflow_id", LargeBinary))
journal.append_column(Column("root_run_id", Text))

organizations.append_column(required("books_are_open", Boolean))  # See `stepmeter.open_books`.
Index("organizations_to_open", organizations.c.id, postgresql_where=text("NOT books_are_open"))

grants.append_column(Column("amount", Numeric))  # What was paid for it, in Stripe's units, such as cents.
grants.append_column(Column("currency", Text))
grants.append_column(Column("stripe_payment_id", Text))
grants.append_column(required("expiry_is_booked", Boolean))
grants.append_column(Column("revoked_at", Timestamp))  # By the operator, even if nothing was left to take.
Index(
    "grants_to_expire",
    grants.c.expires_at,
    postgresql_where=text("expires_at IS NOT NULL AND NOT expiry_is_booked"),
)

periods.append_column(required("refunded", BigInteger))  # The part of `used` that was given back.
periods.append_column(required("replaced", BigInteger))  # The part of that which came as a new grant.
periods.append_column(required("replaced_extra", BigInteger))  # The part of that which grants had paid for.
user_spending.append_column(required("refunded", BigInteger))
workflow_spending.append_column(Column("first_day", Date))  # Null if it began before the books did.
