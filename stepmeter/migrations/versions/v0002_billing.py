"""Billing: what Stripe has said, whom it concerns, and the allowance that last followed from it."""

from stepmeter.migrations.scripts import run_scripts

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    run_scripts(revision)
