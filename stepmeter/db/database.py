"""The connection pools, and the translation of their failures into Stepmeter's errors."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import exc, func
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from stepmeter.core.errors import ConfigurationError, DatabaseUnavailable, StepmeterError
from stepmeter.core.text import shorten
from stepmeter.db.round_trips import RoundTrips
from stepmeter.settings import Settings

NOW = func.stepmeter.now()
"""The ledger's clock, for use in statements."""

_URL_SCHEME = re.compile(r"^postgres(ql)?(\+\w+)?://", re.IGNORECASE)
_REFUSED_LOGIN = re.compile(r'authentication failed|no password supplied|(database|role) ".*" does not exist')
_SCHEMA_MISSING = (psycopg.errors.InvalidSchemaName, psycopg.errors.UndefinedTable)


class Database:
    def __init__(self, settings: Settings) -> None:
        self._timeout_seconds = settings.database_timeout_seconds
        parameters = {
            "application_name": "stepmeter",
            "connect_timeout": max(2, round(self._timeout_seconds)),
            "keepalives_idle": 30,
            "tcp_user_timeout": 30_000,
            **_parameters(settings),
            "client_encoding": "utf8",
            # The routines keep their own plans, and this way a transaction-mode pooler needs nothing.
            "prepare_threshold": None,
        }
        # Two pools, so that reports and the sweep cannot take the connections that steps need.
        self._round_trips = RoundTrips(parameters, settings.database_pool_size)
        self._engine = create_async_engine(
            "postgresql+psycopg://",
            connect_args=parameters,
            isolation_level="AUTOCOMMIT",
            skip_autocommit_rollback=True,
            pool_pre_ping=True,
            use_native_hstore=False,
            hide_parameters=True,
            pool_size=settings.database_pool_size,
            max_overflow=0,
            pool_timeout=self._timeout_seconds,
        )

    async def close(self) -> None:
        await self._round_trips.close()
        await self._engine.dispose()

    async def call(self, statement: str, *parameters: Any) -> Any:
        """Runs an idempotent statement in one round trip and returns its single value.

        If the caller is cancelled or the time runs out, the statement may or may not have taken effect.
        """
        try:
            with _translated():
                async with asyncio.timeout(self._timeout_seconds):
                    return await self._round_trips.value(statement, parameters)
        except TimeoutError:
            raise _unavailable(f"no reply in {self._timeout_seconds:g} seconds") from None

    @asynccontextmanager
    async def transaction(self, *, snapshot: bool = False) -> AsyncIterator[AsyncConnection]:
        """A transaction. With `snapshot`, all its reads see the same moment."""
        with _translated():
            async with self._engine.connect() as connection:
                level = "REPEATABLE READ" if snapshot else "READ COMMITTED"
                await connection.execution_options(isolation_level=level)
                async with connection.begin():
                    yield connection


def _parameters(settings: Settings) -> dict[str, Any]:
    if settings.secrets.database_url is None:
        raise ConfigurationError(
            "STEPMETER_DATABASE_URL is not set. Set it to postgresql://user:password@host/database, "
            "or run `stepmeter dev` for a local one."
        )
    url = _URL_SCHEME.sub("postgresql://", settings.secrets.database_url.get_secret_value())
    try:
        parameters = conninfo_to_dict(url)
    except psycopg.Error:
        parameters = {}
    # A password with a bare "@" or "/" spills into the host or port, and from there into error messages.
    spilt = "@" in f"{parameters.get('host')}{parameters.get('dbname')}"
    if not parameters or spilt or not re.fullmatch(r"[\d,]*", str(parameters.get("port", ""))):
        raise ConfigurationError(
            "STEPMETER_DATABASE_URL is not a PostgreSQL URL. Write postgresql://user:password@host/database, "
            "with any special characters of the password percent-encoded."
        )
    return parameters


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except exc.TimeoutError:
        raise _unavailable("every pooled connection is busy") from None
    except (exc.DBAPIError, psycopg.Error) as error:
        if translation := _translation(error.orig if isinstance(error, exc.DBAPIError) else error):
            raise translation from None
        raise


def _translation(error: BaseException | None) -> StepmeterError | None:
    if isinstance(error, psycopg.OperationalError | psycopg.InterfaceError):
        reason = shorten(str(error).partition("\n")[0], 300)
        if not _REFUSED_LOGIN.search(reason):
            return _unavailable(reason)
        message = f"PostgreSQL refused the login ({reason}). Check STEPMETER_DATABASE_URL."
        return ConfigurationError(message, retryable=True)
    if isinstance(error, _SCHEMA_MISSING):
        message = "The database has no Stepmeter schema, or an outdated one. Run `stepmeter migrate`."
        return ConfigurationError(message, retryable=True)
    if isinstance(error, psycopg.errors.InsufficientPrivilege):
        reason = shorten(str(error).partition("\n")[0], 300)
        message = f"PostgreSQL refused ({reason}). Grant that to the user in STEPMETER_DATABASE_URL."
        return ConfigurationError(message, retryable=True)
    if isinstance(error, psycopg.errors.ReadOnlySqlTransaction):
        return _unavailable("the server is read-only")
    return None


def _unavailable(reason: str) -> DatabaseUnavailable:
    return DatabaseUnavailable(
        f"PostgreSQL is unavailable ({reason}). Check that it is running and that STEPMETER_DATABASE_URL "
        "points at it.",
        retryable=True,
    )
