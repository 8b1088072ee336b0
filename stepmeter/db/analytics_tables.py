"""The tables behind the operator's reports."""

from sqlalchemy import BigInteger, Boolean, Column, Integer, LargeBinary, Text, Uuid
from sqlalchemy.dialects.postgresql import ARRAY

from stepmeter.db.tables import Timestamp, owner, required, serial_id, table

# Refusals and provider failures. One row stands for `count` of them, and names the first one's run.
incidents = table(
    "incidents",
    serial_id(),
    Column("merge_key", Uuid(as_uuid=False), nullable=False),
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
    Column("user_ids", ARRAY(Text)),
)

# It outlives the organization, or one made anew under the same id would bring the links back.
revoked_links = table(
    "revoked_links",
    Column("organization_digest", Uuid(as_uuid=False), primary_key=True),
    required("revoked_at", Timestamp),
)
