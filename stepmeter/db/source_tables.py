"""The tables and columns of rollover, of refills, and of grants that go first or pay only for some models."""

from sqlalchemy import ARRAY, BigInteger, Boolean, Column, Index, Text, text
from sqlalchemy.dialects.postgresql import JSONB

from stepmeter.db.book_tables import grants as grants
from stepmeter.db.tables import Timestamp, _period, holds, organizations, periods, required, table

_EXPIRY = text("coalesce(expires_at, 'infinity'::timestamp with time zone)")

# The credits that rolled over from each period. A period that has a row never rolls again.
rollovers = table(
    "rollovers",
    *_period(primary_key=True),
    # These four are the period's. With them, a reader can work out a row that nobody has written yet.
    required("quota_type", Text),
    required("window_start", Timestamp),
    required("starts_at", Timestamp),
    required("ended_at", Timestamp),
    Column("expires_at", Timestamp),
    required("credits", BigInteger),
    required("spent", BigInteger),
    required("forfeited", BigInteger),  # Lost to the cap, or to a period that ended without rollover.
    required("is_unpaid", Boolean),  # Stripe skipped this month. It rolls if its invoice is paid after all.
    Index(
        "rollovers_to_spend",
        "organization_id",
        _EXPIRY,
        postgresql_where=text("spent + forfeited < credits OR is_unpaid"),
    ),
)

# What each refill has paid, for each day, week or month. A day that spans a renewal has two rows.
refill_spending = table(
    "refill_spending",
    *_period(primary_key=True),
    Column("refill", Text, primary_key=True),
    Column("expires_at", Timestamp, primary_key=True),  # The end of the day, week or month.
    required("credits", BigInteger),
    Index("refill_spending_by_expiry", "organization_id", "expires_at"),
)

organizations.append_column(required("has_first_grants", Boolean))  # Without it, no step looks for any.
organizations.append_column(Column("rollover", JSONB))  # The plan's terms, as they were last stored.
organizations.append_column(Column("rollover_since", Timestamp))
organizations.append_column(Column("unrolled_period", JSONB))  # See `stepmeter.roll_over`.

holds.append_column(Column("model", Text))  # As "provider:model". It says which sources can pay.

grants.append_column(required("first", Boolean))
grants.append_column(Column("models", ARRAY(Text)))
Index("grants_in_order", grants.c.organization_id, grants.c.id)
Index(
    "grants_to_spend",
    *(grants.c.organization_id, grants.c.first, _EXPIRY, grants.c.id),
    postgresql_where=text("spent + revoked < credits"),
)

# The parts of a period's charges that were paid by refills, by rolled credits, and by a later allowance.
periods.append_column(required("from_refills", BigInteger))
periods.append_column(required("from_rollover", BigInteger))
periods.append_column(required("borrowed", BigInteger))
# The parts of a period's allowance that paid for an earlier period's late steps, and that rolled over.
periods.append_column(required("lent", BigInteger))
periods.append_column(required("rolled", BigInteger))
