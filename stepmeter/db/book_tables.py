"""The books: the entries, which say which credits paid for what."""

from sqlalchemy import ARRAY, BigInteger, Boolean, Column, Integer, LargeBinary, Text

from stepmeter.db.tables import Timestamp, owner, required, serial_id, table

# Entries are only added. Their kinds are:
#   charge       steps of one run that have everything below in common, and were recorded on one UTC day
#   refund       credits of a charge that were given back
#   grant        a new grant's credits
#   revocation   unspent credits that were taken back, or restored after that
#   expiry       unspent credits that lapsed, or that a late step has used after all
#   opening      what a grant had left when the books began
#   import       the change that an import made to what a period has used
#   earlier_use  what a period had used when the books began
entries = table(
    "entries",
    serial_id(),
    owner(),
    required("kind", Text),
    required("recorded_at", Timestamp),
    Column("ran_at", Timestamp),  # When a charge's first step ran.
    required("credits", BigInteger),  # What the source gained, so a charge is negative.
    Column("calls", Integer),  # A call that two sources paid for is counted with the first.
    Column("period_id", BigInteger),
    # refill, rollover, allowance, grant, overage or uncovered. Calls that cost nothing have none.
    Column("source", Text),
    Column("is_unlimited", Boolean),  # Set for an allowance that had no limit.
    Column("grant_id", BigInteger),
    Column("refill", Text),  # Names the plan's rule.
    Column("rolled_from", BigInteger),  # The period whose credits had rolled over.
    Column("expires_at", Timestamp),  # Of a refill or of rolled credits, which have no row to say it.
    Column("models", ARRAY(Text)),  # The only models that the source pays for.
    *(Column(name, Text) for name in ("user_id", "team", "provider", "model")),
    Column("budgets", ARRAY(Text)),  # The scopes in `workflow_spending` that the credits count against.
    Column("idempotency_key", Text),
    Column("namespace", Text),
    Column("workflow_id", LargeBinary),
    Column("run_id", Text),
    # The outermost workflow, unless that is this one. Workers of release 0.2 give only its first run.
    Column("root_workflow_id", LargeBinary),
    Column("root_run_id", Text),
    Column("charge_id", BigInteger),  # The entry that a refund gives back.
    # The grant that a refund gave, because its source could take nothing back.
    Column("replacement_grant_id", BigInteger),
    Column("reason", Text),  # Of a refund.
    Column("refundable_run_id", Text),
)
