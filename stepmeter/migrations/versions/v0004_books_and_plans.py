"""The books' entries, the plans' rules, and the routines as `stepmeter/db/routines` has them."""

from stepmeter.migrations.scripts import run_scripts

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    run_scripts(revision)
