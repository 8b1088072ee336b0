"""The tables behind the operator's reports."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Date,
    Index,
    Integer,
    LargeBinary,
    Numeric,
    Text,
    Uuid,
)
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

from stepmeter.db.tables import Timestamp, allowance_changes, owner, required, serial_id, table

# Refusals and provider failures. One row stands for `count` of them, and names the first one's run.
incidents = table(
    "incidents",
    serial_id(),
    Column("merge_key", Uuid(as_uuid=False), nullable=False, unique=True),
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
    Index("incidents_by_organization", "organization_id", "id"),
    Index("incidents_by_age", "first_at"),
    Index("incidents_by_workflow", "workflow_id", postgresql_using="hash"),
)

# A row for each commit of a run and each payer. No key is checked, which keeps it cheap for the commit.
runs = table(
    "runs",
    required("last_step_at", Timestamp),
    required("credits", BigInteger),
    required("steps", Integer),
    required("organization_id", Text),
    Column("namespace", Text),
    required("workflow_id", LargeBinary),
    required("run_id", Text),
    Column("workflow", Text),
    Index("runs_by_age", "last_step_at"),
    Index("runs_by_organization", "organization_id", "last_step_at"),
    Index("runs_by_workflow", "workflow_id", postgresql_using="hash"),
)

# It outlives the organization, or one made anew under the same id would bring the links back.
revoked_links = table(
    "revoked_links",
    Column("organization_digest", Uuid(as_uuid=False), primary_key=True),
    required("revoked_at", Timestamp),
)


def _sums() -> list[Column[Any]]:
    counts = [required(name, BigInteger) for name in ("calls", "unpriced_calls", "estimated_calls")]
    return [*counts, required("credits", Numeric), required("cost_usd", Numeric)]


# The roll-up of the usage rows on the platform's keys. See `routines/roll_up.sql`.
daily_usage = table(
    "daily_usage",
    Column("day", Date, primary_key=True),
    *(required(name, Text) for name in ("plan", "provider", "model", "feature")),
    *_sums(),
    Column("labels_digest", LargeBinary, primary_key=True),
)

organization_usage = table(
    "organization_usage",
    Column("day", Date, primary_key=True),  # 9999-12-31 holds the sum since `roll_up.recent_since`.
    Column("organization_id", Text, primary_key=True),
    Column("plan", Text, primary_key=True),
    *_sums(),
)

roll_up = table(
    "roll_up",
    Column("is_only_row", Boolean, primary_key=True),
    required("last_row_id", BigInteger),  # Usage rows up to this one are in the roll-up.
    required("recent_since", Date),
    # The organizations that the sweep ranked first, and the gaps that it found in everyone's revenue.
    Column("shortlist", ARRAY(Text)),
    Column("gaps", JSONB),
    Column("ranked_at", Timestamp),
)

Index("allowance_changes_by_time", *allowance_changes.c["organization_id", "changed_at", "id"])
