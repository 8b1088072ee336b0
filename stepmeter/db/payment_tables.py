"""The tables of what Stepmeter itself charges for. An `amount` is in Stripe's units, such as cents."""

from sqlalchemy import BigInteger, Boolean, Column, Numeric, Text, Uuid

from stepmeter.db.tables import Timestamp, _period, owner, required, serial_id, table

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

# This table has one row while the operator has paused all collection, and none otherwise.
collection_pause = table(
    "collection_pause",
    Column("is_paused", Boolean, primary_key=True),
    required("paused_at", Timestamp),
    Column("reason", Text),
)
