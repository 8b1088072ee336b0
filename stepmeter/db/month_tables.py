"""The tables behind the statement and the provider report, and what is kept of deleted organizations."""

from sqlalchemy import ARRAY, BigInteger, Boolean, Column, Date, LargeBinary, Numeric, Text, Uuid

from stepmeter.db.analytics_tables import runs
from stepmeter.db.book_tables import books as books
from stepmeter.db.tables import TOKEN_COUNTS, Timestamp, required, table, usage_rows

books.append_column(required("open_month", Date))  # The first month that is not closed.

# The entries of each closed month, summed. An organization has rows only for the months in which something
# happened, and their `opening` rows carry its grants' balance forward. The empty id is the whole business.
# In a month that is still open, the business has rows for the organizations that have been deleted.
month_totals = table(
    "month_totals",
    Column("organization_id", Text, primary_key=True),
    Column("month", Date, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("source", Text, primary_key=True),
    Column("currency", Text, primary_key=True),  # Empty for credits that have no price.
    required("credits", Numeric),
    required("money", Numeric),  # What was paid for those credits, in Stripe's units, such as cents.
)

# Answers on the platform's keys for which nobody was charged. They name no organization, and outlive it.
uncharged_calls = table(
    "uncharged_calls",
    Column("ran_at", Timestamp, primary_key=True),  # When the guard admitted the attempt.
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    *(required(name, Text) for name in ("provider", "model")),
    *(Column(name, BigInteger) for name in TOKEN_COUNTS),
    Column("cost_usd", Numeric),
    required("cost_is_estimated", Boolean),
)

# The usage of all deleted organizations together, on the platform's keys. See `routines/deletion.sql`.
deleted_usage = table(
    "deleted_usage",
    Column("day", Date, primary_key=True),
    Column("labels_digest", LargeBinary, primary_key=True),
    *(required(name, Text) for name in ("plan", "provider", "model")),
    Column("feature", Text),  # Null if no other organization had used it.
    # The nearest days, before and after this one, for which Stripe had billed a plan. Either may be this day.
    # A span that holds neither has unknown revenue, unless the plan is free.
    *(Column(name, Date) for name in ("billed_before", "billed_after")),
    *(required(name, BigInteger) for name in ("calls", "unpriced_calls", "estimated_calls")),
    *(required(name, Numeric) for name in ("credits", "cost_usd", *TOKEN_COUNTS)),
)

# Their revenue, spread over the days that it paid for.
deleted_revenue = table(
    "deleted_revenue",
    Column("day", Date, primary_key=True),
    Column("plan", Text, primary_key=True),
    Column("currency", Text, primary_key=True),
    required("amount", Numeric),  # In Stripe's units.
    required("has_unknown_amount", Boolean),
)

# These are null in the rows from before revision 0004.
usage_rows.append_column(Column("workflow_id", LargeBinary))
usage_rows.append_column(Column("run_id", Text))
usage_rows.append_column(Column("root_workflow_id", LargeBinary))
runs.append_column(Column("user_ids", ARRAY(Text)))
