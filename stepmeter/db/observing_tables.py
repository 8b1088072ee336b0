"""What `enforcement = "observe"` has to remember. `routines/observing.sql` keeps it."""

from sqlalchemy import BigInteger, Boolean, Column, Index, Uuid

from stepmeter.db.tables import Timestamp, organizations, periods, required, table

# Usage that is handed in with an earlier date than this was observed. It is NULL for an organization that
# never was observed, and in 9999 until the first charge under another enforcement.
organizations.append_column(Column("observed_until", Timestamp))
# While this is set, it may be observed use that has lowered the balance, so no top-up is bought.
organizations.append_column(required("last_call_was_observed", Boolean))
# The allowance that was used after the last observed charge. No threshold up to there is alerted.
periods.append_column(required("observed_up_to", BigInteger))

# The steps that would have been refused, so that each is counted once however often it is tried.
observed_steps = table(
    "observed_steps",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    required("counted_at", Timestamp),
    Index("observed_steps_by_age", "counted_at"),
)
