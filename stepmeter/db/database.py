"""The connection pools, and the translation of their failures into Stepmeter's errors."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, Literal, get_args

import psycopg
from sqlalchemy import exc, func
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, create_async_engine

from stepmeter.core.background import Background
from stepmeter.core.errors import ConfigurationError, DatabaseUnavailable, StepmeterError
from stepmeter.core.text import shorten
from stepmeter.db.batches import Batches
from stepmeter.db.round_trips import Connection, RoundTrips
from stepmeter.db.rules import rules
from stepmeter.db.slots import Slots
from stepmeter.db.url import connection_parameters
from stepmeter.settings import Settings

Routine = Literal["guard", "track", "commit"]

NOW = func.stepmeter.now()
"""The ledger's clock, for use in statements."""

_REFUSED_LOGIN = re.compile(r'authentication failed|no password supplied|(database|role) ".*" does not exist')
_SCHEMA_MISSING = (
    psycopg.errors.InvalidSchemaName,
    psycopg.errors.UndefinedTable,
    psycopg.errors.UndefinedFunction,
)


# Whatever the server, database or role has set, for one transaction: a pooler keeps no session setting.
_SETTINGS = {
    "TimeZone": "UTC",
    "DateStyle": "ISO, MDY",
    "IntervalStyle": "postgres",
    "extra_float_digits": "1",
    "array_nulls": "on",
    "standard_conforming_strings": "on",
    "transform_null_equals": "off",
    "plpgsql.extra_errors": "none",
    "lock_timeout": "0",
    "statement_timeout": "0",
    "idle_in_transaction_session_timeout": "0",
}
_PIN_SETTINGS = (
    "SELECT "
    + "".join(f"set_config('{name}', '{value}', true), " for name, value in _SETTINGS.items())
    + "CASE WHEN current_setting('synchronous_commit') = 'off'"
    " THEN set_config('synchronous_commit', 'on', true) END,"
    " CASE WHEN current_setting('transaction_timeout', true) <> '0'"  # Since PostgreSQL 17.
    " THEN set_config('transaction_timeout', '0', true) END"
)


class Database:
    """Serves any thread's event loop, and keeps nothing that belongs to one."""

    def __init__(self, settings: Settings) -> None:
        self._timeout_seconds, size = settings.database_timeout_seconds, settings.database_pool_size
        self._parameters = {
            "application_name": "stepmeter",
            "connect_timeout": max(2, round(self._timeout_seconds)),
            "keepalives_idle": 30,
            "tcp_user_timeout": 30_000,
            **connection_parameters(settings),
            "client_encoding": "utf8",
            # The routines keep their own plans, and this way a transaction-mode pooler needs nothing.
            "prepare_threshold": None,
        }
        # Two pools, so that reports and the sweep cannot take the connections that steps need.
        self._round_trips = RoundTrips(self._connect, size)
        self._slots = Slots(size)
        self._idle_engines: list[AsyncEngine] = []
        self._tasks, lock_waits = Background(), Slots(max(size // 2, 1))
        self._batches = {
            name: Batches(f"{name}_batch", rules(settings), self._value, lock_waits, self._tasks)
            for name in get_args(Routine)
        }

    async def close(self) -> None:
        await self._tasks.drain(0)
        await self._round_trips.close()
        for engine in list(self._idle_engines):
            await engine.dispose()

    async def call(self, statement: str, *parameters: Any) -> Any:
        """Runs an idempotent statement in one round trip and returns its single value.

        If the caller is cancelled or the time runs out, the statement may or may not have taken effect.
        """
        with _translated(f"no reply in {self._timeout_seconds:g} seconds"):
            return await self._value(statement, parameters)

    async def share(
        self, routine: Routine, owner: str, argument: object, blob: bytes = b"", *, can_wait: bool
    ) -> Any:
        """As `call`, in one statement with the routine's other callers. See `Batches`."""
        with _translated(f"no reply in {self._timeout_seconds:g} seconds"):
            async with asyncio.timeout(self._timeout_seconds):
                return await self._batches[routine].call(owner, argument, blob, can_wait=can_wait)

    @asynccontextmanager
    async def transaction(self, *, snapshot: bool = False) -> AsyncIterator[AsyncConnection]:
        """A transaction. With `snapshot`, all its reads see the same moment."""
        with _translated("every pooled connection is busy"):
            async with asyncio.timeout(self._timeout_seconds):
                await self._slots.acquire()
        engine = self._engine()
        try:
            with _translated():
                async with engine.connect() as connection:
                    level = "REPEATABLE READ" if snapshot else "READ COMMITTED"
                    await connection.execution_options(isolation_level=level)
                    async with connection.begin():
                        await connection.exec_driver_sql(_PIN_SETTINGS)
                        yield connection
        finally:
            self._idle_engines.append(engine)
            self._slots.release()

    def _engine(self) -> AsyncEngine:
        """One for each connection, because tasks that share an engine must share an event loop."""
        with suppress(IndexError):
            return self._idle_engines.pop()
        return create_async_engine(
            "postgresql+psycopg://",
            async_creator=self._connect,
            isolation_level="AUTOCOMMIT",
            skip_autocommit_rollback=True,
            pool_pre_ping=True,
            pool_size=1,
            use_native_hstore=False,
            hide_parameters=True,
        )

    async def _connect(self) -> Connection:
        connection = await psycopg.AsyncConnection.connect(**self._parameters, autocommit=True)
        if (encoding := connection.info.parameter_status("server_encoding")) != "UTF8":
            await connection.close()
            raise ConfigurationError(
                f"The database's encoding is {encoding}, and Stepmeter needs UTF8 to store any text. Make "
                "one with `createdb --encoding=UTF8 --template=template0`, and move any data with pg_dump."
            )
        return connection

    async def _value(self, statement: str, parameters: tuple[Any, ...]) -> Any:
        async with asyncio.timeout(self._timeout_seconds):
            return await self._round_trips.value(statement, parameters)


@contextmanager
def _translated(on_timeout: str = "no reply in time") -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise _unavailable(on_timeout) from None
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
