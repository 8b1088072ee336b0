"""The tables behind caps and teams' budgets."""

from sqlalchemy import BigInteger, Column, ForeignKey, Text, Uuid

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

cap_alerts = table(
    "cap_alerts",
    Column("window_id", BigInteger, ForeignKey("cap_windows.id", ondelete="CASCADE"), primary_key=True),
    required("id", Uuid(as_uuid=False)),
    required("cap_limit", BigInteger),
    required("created_at", Timestamp),
    Column("dispatched_at", Timestamp),
)


team_budgets = table(
    "team_budgets",
    owner(primary_key=True),
    Column("team", Text, primary_key=True),  # Empty for each team that has no budget of its own.
    required("credits", BigInteger),
)
