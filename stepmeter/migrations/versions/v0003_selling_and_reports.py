"""Selling, the operator's reports, and the routines as `stepmeter/db/routines` has them."""

from stepmeter.migrations.scripts import run_scripts

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    run_scripts(revision)
