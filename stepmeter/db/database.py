"""The connection pool, and the translation of its failures into Stepmeter's errors."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import exc, func
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from stepmeter.background import Background
from stepmeter.errors import ConfigurationError, DatabaseUnavailable
from stepmeter.settings import Settings
from stepmeter.text import shorten

NOW = func.stepmeter.now()
"""The ledger's clock, for use in statements."""

_URL_SCHEME = re.compile(r"^postgres(ql)?(\+\w+)?://", re.IGNORECASE)
_REFUSED_LOGIN = re.compile(r'authentication failed|no password supplied|(database|role) ".*" does not exist')
_SCHEMA_MISSING = (psycopg.errors.InvalidSchemaName, psycopg.errors.UndefinedTable)


class Database:
    def __init__(self, settings: Settings) -> None:
        self._timeout_seconds = settings.database_timeout_seconds
        self._calls = Background()
        self.engine = create_async_engine(
            "postgresql+psycopg://",
            connect_args={
                "application_name": "stepmeter",
                "connect_timeout": max(2, round(self._timeout_seconds)),
                "keepalives_idle": 30,
                "tcp_user_timeout": 30_000,
                **_parameters(settings),
                "client_encoding": "utf8",
                # The routines keep their own plans, and this way a transaction-mode pooler needs nothing.
                "prepare_threshold": None,
            },
            isolation_level="AUTOCOMMIT",
            skip_autocommit_rollback=True,
            use_native_hstore=False,
            hide_parameters=True,
            pool_size=settings.database_pool_size,
            max_overflow=0,
            pool_timeout=self._timeout_seconds,
        )

    async def close(self) -> None:
        await self._calls.drain(self._timeout_seconds)
        await self.engine.dispose()

    async def call(self, statement: str, *parameters: Any) -> Any:
        """Runs an idempotent statement in one round trip and returns its single value.

        Cancelling the caller does not cancel the statement, so a charge on its way is never dropped.
        """
        task = self._calls.start(self._call(statement, parameters))
        await asyncio.wait([task], timeout=self._timeout_seconds)
        if not task.done():
            task.cancel()
            raise _unavailable(f"no reply in {self._timeout_seconds:g} seconds")
        return task.result()

    async def _call(self, statement: str, parameters: tuple[Any, ...]) -> Any:
        with _translated():
            try:
                return await self._scalar(statement, parameters)
            except exc.DBAPIError as error:
                # A pooled connection only shows that the server has restarted when it is next used.
                if not error.connection_invalidated:
                    raise
            return await self._scalar(statement, parameters)

    async def _scalar(self, statement: str, parameters: tuple[Any, ...]) -> Any:
        connection = await self.engine.connect()
        try:
            return (await connection.exec_driver_sql(statement, parameters)).scalar()
        finally:
            await connection.close()

    @asynccontextmanager
    async def transaction(self, *, snapshot: bool = False) -> AsyncIterator[AsyncConnection]:
        """A transaction. With `snapshot`, all its reads see the same moment."""
        with _translated():
            await self.call("SELECT 1")  # Clears out connections that died while idle.
            async with self.engine.connect() as connection:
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
    except (exc.OperationalError, exc.InterfaceError) as error:
        reason = shorten(str(error.orig).partition("\n")[0], 300)
        if _REFUSED_LOGIN.search(reason):
            message = f"PostgreSQL refused the login ({reason}). Check STEPMETER_DATABASE_URL."
            raise ConfigurationError(message, retryable=True) from None
        raise _unavailable(reason) from None
    except exc.DBAPIError as error:
        if isinstance(error.orig, _SCHEMA_MISSING):
            raise ConfigurationError(
                "The database has no Stepmeter schema, or an outdated one. Run `stepmeter migrate`.",
                retryable=True,
            ) from None
        if isinstance(error.orig, psycopg.errors.ReadOnlySqlTransaction):
            raise _unavailable("the server is read-only") from None
        raise


def _unavailable(reason: str) -> DatabaseUnavailable:
    return DatabaseUnavailable(
        f"PostgreSQL is unavailable ({reason}). Check that it is running and that STEPMETER_DATABASE_URL "
        "points at it.",
        retryable=True,
    )
