"""The ledger: organizations, periods, the journal, usage rows, credentials, and the routines over them."""

from stepmeter.migrations.scripts import run_scripts

revision = "0001"
down_revision = None


def upgrade() -> None:
    run_scripts(revision)
