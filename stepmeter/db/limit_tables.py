"""The tables behind caps, the line of calls that wait their turn, and teams' budgets."""

from sqlalchemy import BigInteger, Boolean, Column, ForeignKey, Identity, LargeBinary, Text, Uuid

from stepmeter.db.tables import Timestamp, owner, required, serial_id, table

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
)

# What each step added to a window. These keep a retry from being counted, and the audit adds them up.
cap_steps = table(
    "cap_steps",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    Column("window_id", BigInteger, primary_key=True),
    required("amount", BigInteger),
    required("closes_at", Timestamp),
)

cap_alerts = table(
    "cap_alerts",
    Column("window_id", BigInteger, ForeignKey("cap_windows.id", ondelete="CASCADE"), primary_key=True),
    required("id", Uuid(as_uuid=False)),
    required("cap_limit", BigInteger),
    required("created_at", Timestamp),
    Column("dispatched_at", Timestamp),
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
)

team_budgets = table(
    "team_budgets",
    owner(primary_key=True),
    Column("team", Text, primary_key=True),  # Empty for each team that has no budget of its own.
    required("credits", BigInteger),
)
