"""Brings the schema up to date, and tells whether it is."""

from functools import cache
from pathlib import Path

from sqlalchemy import Connection, text

from stepmeter.core.errors import ConfigurationError
from stepmeter.db.database import Database, limit_lock_waits

_MIGRATIONS = Path(__file__).parent.parent / "migrations"
ROUTINES = Path(__file__).parent / "routines"
_MIGRATION_LOCK = int.from_bytes(b"stepmetr")
_OTHER_MIGRATION_SECONDS = 600
_TABLE_LOCK_SECONDS = 2
"""While a migration waits for a table, every call that needs the table queues behind it."""


@cache
def latest_revision() -> str:
    return max(path.name[1:5] for path in (_MIGRATIONS / "versions").glob("v[0-9]*.py"))


async def current_revision(database: Database) -> str | None:
    if await database.call("SELECT to_regclass('stepmeter.alembic_version')") is None:
        return None
    revision: str | None = await database.call("SELECT version_num FROM stepmeter.alembic_version")
    return revision


async def server_version(database: Database) -> int:
    """PostgreSQL's major version."""
    return int(await database.call("SHOW server_version_num")) // 10_000


async def check(database: Database) -> None:
    """A newer schema passes, so that the old workers of a rolling deployment can still restart."""
    await _check_server(database)
    current, latest = await current_revision(database), latest_revision()
    if current is None or current < latest:
        found = f"is at revision {current}" if current else "is missing"
        raise ConfigurationError(
            f"Stepmeter's database schema {found}, and this release needs {latest}. Run `stepmeter migrate`."
        )


async def _check_server(database: Database) -> None:
    if (version := await server_version(database)) < 15:
        raise ConfigurationError(f"This is PostgreSQL {version}, and Stepmeter needs 15 or newer.")
    # Only a superuser can set it back.
    if await database.call("SHOW session_replication_role") == "replica":
        raise ConfigurationError(
            "PostgreSQL has session_replication_role = replica, which turns foreign keys off. Reset it for "
            "the user and database in STEPMETER_DATABASE_URL."
        )


async def migrate(database: Database) -> None:
    await _check_server(database)
    async with database.transaction(is_long=True, lock_seconds=_OTHER_MIGRATION_SECONDS) as connection:
        await connection.execute(text("SELECT pg_advisory_xact_lock(:lock)"), {"lock": _MIGRATION_LOCK})
        await limit_lock_waits(connection, _TABLE_LOCK_SECONDS)
        await connection.run_sync(_upgrade)


def _upgrade(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    # Not IF NOT EXISTS, which needs the right to create schemas even when this one was made for us.
    if connection.scalar(text("SELECT to_regnamespace('stepmeter')")) is None:
        connection.execute(text("CREATE SCHEMA stepmeter"))
    elif connection.scalar(text("SELECT to_regclass('stepmeter.alembic_version')")) is not None:
        current = connection.scalar(text("SELECT version_num FROM stepmeter.alembic_version"))
        if current is not None and current >= latest_revision():
            return
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, "head")
    for routine in sorted(ROUTINES.glob("*.sql")):
        connection.exec_driver_sql(routine.read_text("utf-8"), execution_options={"no_parameters": True})
