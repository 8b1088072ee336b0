"""The tables that hold what Stripe has said."""

from sqlalchemy import ARRAY, BigInteger, Boolean, Column, ForeignKey, Integer, LargeBinary, Text, text
from sqlalchemy.dialects.postgresql import JSONB, TSTZRANGE

from stepmeter.db.tables import Timestamp, owner, required, serial_id, table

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
    Column("is_needed", Boolean),  # Set for a state that `billing/superseded.py` has judged.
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


# Digests of what deleted organizations bought, and of their ids with the time in which they held them.
stripe_tombstones = table(
    "stripe_tombstones",
    Column("digest", LargeBinary, primary_key=True),
    Column("during", TSTZRANGE, primary_key=True),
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
)
