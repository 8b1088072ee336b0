"""The connection pools, and the statements and transactions that run on them."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, nullcontext, suppress
from typing import Any, Literal, TypeVar, get_args
from weakref import WeakValueDictionary

import psycopg
from sqlalchemy import exc, func
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, create_async_engine

from stepmeter.core.background import Background
from stepmeter.core.errors import ConfigurationError
from stepmeter.db.batches import Batches
from stepmeter.db.failures import LOCKED_OUT, translated
from stepmeter.db.rest import Rest
from stepmeter.db.round_trips import Connection, RoundTrips
from stepmeter.db.rules import rules
from stepmeter.db.slots import Slots
from stepmeter.db.url import connection_parameters
from stepmeter.settings import Settings

Routine = Literal["guard", "track", "commit"]
T = TypeVar("T")

NOW = func.stepmeter.now()
"""The ledger's clock, for use in statements."""

_FIRST_WAIT_SECONDS = 0.1
_LATER_WAIT_SECONDS = 0.3
_LONG_SECONDS = 3600
_HELD_UP = "earlier changes are still waiting for a lock"
# Each transaction sets its own settings, because a pooler keeps none for a session.
# These replace whatever the server, database or role has set.
_FIXED = {
    "TimeZone": "UTC",
    "DateStyle": "ISO, MDY",
    "IntervalStyle": "postgres",
    "extra_float_digits": "1",
    "array_nulls": "on",
    "standard_conforming_strings": "on",
    "transform_null_equals": "off",
    "plpgsql.extra_errors": "none",
}
_IDLE_SECONDS = 60
# The operator's limit in seconds, or null if there is none. Where it is stricter than ours, it stands.
_THEIRS = "nullif(extract(epoch FROM current_setting('{}')::interval), 0)"
_LIMITS = ("lock_timeout", "statement_timeout", "idle_in_transaction_session_timeout")
_PIN = (
    f"SELECT least({_THEIRS.format('lock_timeout')}, {_THEIRS.format('statement_timeout')}, 'infinity'), "
    + "".join(f"set_config('{name}', least({_THEIRS.format(name)}, %s) || 's', true), " for name in _LIMITS)
    + "".join(f"set_config('{name}', '{value}', true), " for name, value in _FIXED.items())
    + "CASE WHEN current_setting('synchronous_commit') = 'off'"
    " THEN set_config('synchronous_commit', 'on', true) END"
)


class Database:
    """Serves any thread's event loop, and keeps nothing that belongs to one."""

    def __init__(self, settings: Settings) -> None:
        self._timeout_seconds, size = settings.database_timeout_seconds, settings.database_pool_size
        self.rest = Rest(settings)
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
        self._lock_waits = Slots(max(size // 2, 1))
        self._turns: WeakValueDictionary[str, Slots] = WeakValueDictionary()
        self._idle_engines: list[AsyncEngine] = []
        self._is_closed = False
        self._tasks, lock_waits = Background(), Slots(max(size // 2, 1))
        self._batches = {
            name: Batches(f"{name}_batch", rules(settings), self._value, lock_waits, self._tasks)
            for name in get_args(Routine)
        }

    async def close(self) -> None:
        """Work on other threads may still come. It is served, but its connection is not kept afterwards."""
        self._is_closed = True
        await self._tasks.drain(0)
        await self._round_trips.wait_for_cancellations()
        await self._keep_nothing_if_closed()

    def reopen(self) -> None:
        self._is_closed = False

    async def call(self, statement: str, *parameters: Any) -> Any:
        """Runs an idempotent statement in one round trip and returns its single value, if it has one.

        If the caller is cancelled or the time runs out, the statement may or may not have taken effect.
        While a row that it needs is locked, it keeps no connection, and tries again a few times a second.
        """
        with self.rest.working(), translated(f"no reply in {self._timeout_seconds:g} seconds"):
            async with asyncio.timeout(self._timeout_seconds):
                while True:
                    with suppress(psycopg.errors.LockNotAvailable):
                        return await self._round_trip(statement, parameters)
                    await asyncio.sleep(_LATER_WAIT_SECONDS)

    async def share(
        self, routine: Routine, owner: str, argument: object, blob: bytes = b"", *, can_wait: bool
    ) -> Any:
        """As `call`, in one statement with the routine's other callers. See `Batches`."""
        with self.rest.working(), translated(f"no reply in {self._timeout_seconds:g} seconds"):
            async with asyncio.timeout(self._timeout_seconds):
                return await self._batches[routine].call(owner, argument, blob, can_wait=can_wait)

    @asynccontextmanager
    async def transaction(
        self, *, snapshot: bool = False, is_long: bool = False, lock_seconds: float | None = None
    ) -> AsyncIterator[AsyncConnection]:
        """A transaction. One that locks an organization uses `opened_by` instead.

        With `snapshot`, all its reads see the same moment. With that or `is_long`, it may take an hour.
        """
        seconds = _LONG_SECONDS if snapshot or is_long else max(3 * self._timeout_seconds, 10)
        async with self._slot(self._slots, "every pooled connection is busy"):
            engine = self._engine()
            try:
                with self.rest.working(), translated():
                    # SQLAlchemy's own `async with` closes in a new task, which a loop that ends would cancel.
                    async with asyncio.timeout(seconds), aclosing(await engine.connect()) as connection:
                        level = "REPEATABLE READ" if snapshot else "READ COMMITTED"
                        await connection.execution_options(isolation_level=level)
                        async with connection.begin():
                            await _pin(connection, seconds, lock_seconds or self._timeout_seconds)
                            yield connection
            finally:
                self._idle_engines.append(engine)
                await self._keep_nothing_if_closed()

    @asynccontextmanager
    async def opened_by(
        self,
        opening: Callable[[AsyncConnection], Awaitable[T]],
        *,
        turn: str | None = None,
        snapshot: bool = False,
        is_long: bool = False,
        patience_seconds: float | None = None,
    ) -> AsyncIterator[tuple[AsyncConnection, T]]:
        """A transaction in which `opening` has run and taken its locks, with what that returned.

        While a lock is not free, the transaction is rolled back and begun again, so it keeps neither its
        connection nor its other locks for long. Those further attempts share half of the pool. Callers
        with the same `turn`, usually an organization's id, go one at a time and so need one connection.
        """
        patience_seconds = patience_seconds or self._timeout_seconds
        started, wait, lane = time.monotonic(), _FIRST_WAIT_SECONDS, Slots(1)
        in_turn = self._slot(self._turns.setdefault(turn, Slots(1)), _HELD_UP) if turn else nullcontext()
        async with in_turn, AsyncExitStack() as stack:
            while True:
                async with self._slot(lane, _HELD_UP):
                    attempt = self.transaction(snapshot=snapshot, is_long=is_long, lock_seconds=wait)
                    connection = await stack.enter_async_context(attempt)
                    patience = min(_patience(connection), patience_seconds)
                    try:
                        opened = await opening(connection)
                        break
                    except exc.DBAPIError as error:
                        if not isinstance(error.orig, LOCKED_OUT) or time.monotonic() - started >= patience:
                            raise
                    await connection.rollback()
                    await stack.aclose()
                wait, lane = _LATER_WAIT_SECONDS, self._lock_waits
            await limit_lock_waits(connection, self._timeout_seconds)
            yield connection, opened

    @asynccontextmanager
    async def _slot(self, slots: Slots, on_timeout: str) -> AsyncIterator[None]:
        with translated(on_timeout):
            async with asyncio.timeout(self._timeout_seconds):
                await slots.acquire()
        try:
            yield
        finally:
            slots.release()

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
            return await self._round_trip(statement, parameters)

    async def _round_trip(self, statement: str, parameters: tuple[Any, ...]) -> Any:
        try:
            return await self._round_trips.value(statement, parameters)
        finally:
            await self._keep_nothing_if_closed()

    async def _keep_nothing_if_closed(self) -> None:
        if self._is_closed:
            await self._round_trips.close_idle_connections()
            with suppress(IndexError):  # None is left. Another thread may have taken the last.
                while True:
                    await self._idle_engines.pop().dispose()


async def _pin(connection: AsyncConnection, seconds: float, lock_seconds: float) -> None:
    """Limits how long a statement may take, and how long it may wait for a lock."""
    pinned = await connection.exec_driver_sql(_PIN, (lock_seconds, seconds, min(seconds, _IDLE_SECONDS)))
    connection.info["patience"] = pinned.scalar_one()


def _patience(connection: AsyncConnection) -> float:
    """For how many seconds the operator's own settings let a statement wait for a lock."""
    return float(connection.info["patience"])


async def limit_lock_waits(connection: AsyncConnection, seconds: float) -> None:
    """Replaces the `lock_seconds` of `_pin` for the rest of the transaction."""
    await connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{min(seconds, _patience(connection))}s'")
