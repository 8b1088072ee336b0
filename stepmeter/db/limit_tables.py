"""The tables behind caps, the line of calls that wait their turn, and teams' budgets."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    ForeignKey,
    ForeignKeyConstraint,
    Identity,
    Index,
    LargeBinary,
    Text,
    Uuid,
    text,
)

from stepmeter.db.tables import Timestamp, holds, owner, required, serial_id, table, usage_rows

# What one cap has counted in one window, for an organization or for one of its users.
cap_windows = table(
    "cap_windows",
    serial_id(),
    owner(),
    required("user_id", Text),  # Empty if the cap is for the whole organization.
    required("cap", Text),  # The cap's name, which has neither its plan nor its amount in it.
    Column("quota_type", Text),  # Set if the window is a period, which this and `opens_at` then identify.
    required("opens_at", Timestamp),
    required("closes_at", Timestamp),
    required("used", BigInteger),
    Index("cap_windows_by_owner", "organization_id", "user_id", "closes_at"),
    Index(
        "cap_windows_by_period",
        *("organization_id", "user_id", "opens_at"),
        postgresql_where=text("quota_type IS NOT NULL"),
    ),
    Index("cap_windows_by_age", "closes_at", postgresql_where=text("quota_type IS NULL")),
)

# What each step added to a window. These keep a retry from being counted, and the audit adds them up.
cap_steps = table(
    "cap_steps",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    Column("window_id", BigInteger, primary_key=True),
    required("amount", BigInteger),
    required("closes_at", Timestamp),
    Index("cap_steps_by_age", "closes_at"),
)

cap_alerts = table(
    "cap_alerts",
    Column("window_id", BigInteger, ForeignKey("cap_windows.id", ondelete="CASCADE"), primary_key=True),
    required("id", Uuid(as_uuid=False)),
    required("cap_limit", BigInteger),
    required("created_at", Timestamp),
    Column("dispatched_at", Timestamp),
    Index("cap_alerts_waiting", "created_at", postgresql_where=text("dispatched_at IS NULL")),
)

# The calls that wait their turn. Their times are the wall clock's, as Temporal's are.
turns = table(
    "turns",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    Column("id", BigInteger, Identity(always=True), nullable=False),
    owner(),
    Column("user_id", Text),
    required("provider", Text),
    required("model", Text),
    required("platform_only", Boolean),
    required("asked_at", Timestamp),  # The line is in this order.
    required("expires_at", Timestamp),
    required("is_called", Boolean),  # Room is kept for it.
    Column("told_at", Timestamp),  # When a worker last set out to complete its activity.
    # The activity in which a workflow waits. A call that waits inside its own activity has none of these.
    Column("namespace", Text),
    Column("workflow_id", LargeBinary),
    Column("run_id", Text),
    Column("activity_id", Text),
    Index("turns_in_order", "organization_id", "is_called", "asked_at", "id"),
)

team_budgets = table(
    "team_budgets",
    owner(primary_key=True),
    Column("team", Text, primary_key=True),  # Empty for each team that has no budget of its own.
    required("credits", BigInteger),
)

team_spending = table(
    "team_spending",
    Column("organization_id", Text, primary_key=True),
    Column("period_id", BigInteger, primary_key=True),
    Column("team", Text, primary_key=True),
    required("credits", BigInteger),  # Less refunds.
    ForeignKeyConstraint(
        ["organization_id", "period_id"], ["periods.organization_id", "periods.id"], ondelete="CASCADE"
    ),
)

holds.append_column(Column("team", Text))
usage_rows.append_column(Column("team", Text))
