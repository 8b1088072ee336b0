"""Runs the SQL files of one revision, which live in `sql/<revision>/`, in the order of their names."""

from pathlib import Path

from alembic import op


def run_scripts(revision: str) -> None:
    for script in sorted((Path(__file__).parent / "sql" / revision).glob("*.sql")):
        op.get_bind().exec_driver_sql(script.read_text("utf-8"), execution_options={"no_parameters": True})
