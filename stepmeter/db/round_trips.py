"""Single statements, sent with psycopg's libpq layer.

Not through SQLAlchemy's pool or psycopg's: those belong to one event loop, and took three times the CPU.
"""

import asyncio
import itertools
import re
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from operator import itemgetter
from typing import Any

import psycopg
from psycopg import pq
from psycopg.adapt import Transformer

from stepmeter.core import side_loop
from stepmeter.db.slots import Slots

Connection = psycopg.AsyncConnection[Any]

_CANCEL_SECONDS = 2
# The routines must see what was committed while they waited for a lock. A pooler keeps no session setting.
_BEGIN = b"BEGIN ISOLATION LEVEL READ COMMITTED"
# A statement must not keep a connection while it waits. The routines of `Batches` set a limit of their own.
_NO_WAITING = b"SET LOCAL lock_timeout = '10ms'"


class RoundTrips:
    def __init__(self, connect: Callable[[], Awaitable[Connection]], size: int) -> None:
        self._connect = connect
        self._slots = Slots(size)
        self._idle: list[Connection] = []
        self._endings: set[Future[None]] = set()

    async def wait_for_cancellations(self) -> None:
        """Waits until the statements that their callers gave up have been cancelled on the server."""
        if endings := [asyncio.wrap_future(each) for each in list(self._endings)]:
            await asyncio.wait(endings, timeout=2 * _CANCEL_SECONDS)

    async def close_idle_connections(self) -> None:
        while connection := self._take():
            await connection.close()

    async def value(self, statement: str, parameters: tuple[Any, ...]) -> Any:
        """The statement's first value. It may be sent twice."""
        async with self._slots:
            if connection := self._take():
                try:
                    return await self._value(connection, statement, parameters)
                except psycopg.OperationalError:
                    # An idle connection only shows that the server has restarted when it is next used.
                    if not connection.closed:
                        raise
            return await self._value(await self._connect(), statement, parameters)

    def _take(self) -> Connection | None:
        with suppress(IndexError):  # Another thread may take the last.
            return self._idle.pop()
        return None

    async def _value(self, connection: Connection, statement: str, parameters: tuple[Any, ...]) -> Any:
        try:
            result = await _exchange(connection.pgconn, statement, parameters)
        except BaseException as error:
            if isinstance(error, asyncio.CancelledError):
                # On the side loop, because this one may have cancelled its tasks in order to close.
                self._endings.add(ending := side_loop.start(_abandon(connection)))
                ending.add_done_callback(self._endings.discard)
            else:
                await connection.close()
            raise
        if result.status not in (pq.ExecStatus.TUPLES_OK, pq.ExecStatus.COMMAND_OK):
            # A new connection also gets away from a server that has become a replica.
            if connection.closed or _sqlstate(result).startswith(("08", "25", "57P")):
                await connection.close()
            else:
                self._idle.append(connection)
            raise _error(result)
        loader = Transformer(connection)
        self._idle.append(connection)
        loader.set_pgresult(result)
        return loader.load_row(0, itemgetter(0)) if result.ntuples else None


async def _abandon(connection: Connection) -> None:
    """Cancels its statement first, or one that waits for a lock would keep its server process."""
    try:
        with suppress(psycopg.Error):
            await connection.cancel_safe(timeout=_CANCEL_SECONDS)
    finally:
        await connection.close()


async def _exchange(link: pq.abc.PGconn, statement: str, parameters: tuple[Any, ...]) -> pq.abc.PGresult:
    """The statement's rows, or the first error: a commit can fail after them."""
    values = [each if each is None or isinstance(each, bytes) else str(each).encode() for each in parameters]
    formats = [pq.Format.BINARY if isinstance(each, bytes) else pq.Format.TEXT for each in parameters]
    link.enter_pipeline_mode()
    link.send_query_params(_BEGIN, None)
    link.send_query_params(_NO_WAITING, None)
    link.send_query_params(_numbered(statement), values, param_formats=formats)
    link.send_query_params(b"COMMIT", None)
    results = await _results(link)
    if link.transaction_status == pq.TransactionStatus.INERROR:
        link.send_query_params(b"ROLLBACK", None)
        await _results(link)
    link.exit_pipeline_mode()
    return next((each for each in results if each.status == pq.ExecStatus.FATAL_ERROR), results[2])


async def _results(link: pq.abc.PGconn) -> list[pq.abc.PGresult]:
    loop = asyncio.get_running_loop()
    link.pipeline_sync()
    while link.flush():
        await _ready(link.socket, loop.add_writer, loop.remove_writer)
    results: list[pq.abc.PGresult] = []
    while not results or results[-1].status != pq.ExecStatus.PIPELINE_SYNC:
        while link.is_busy():
            await _ready(link.socket, loop.add_reader, loop.remove_reader)
            link.consume_input()
        if result := link.get_result():
            results.append(result)
        elif link.status == pq.ConnStatus.BAD:
            raise psycopg.OperationalError("the connection is lost")
    return results


async def _ready(socket: int, watch: Callable[..., object], unwatch: Callable[[int], object]) -> None:
    ready = asyncio.get_running_loop().create_future()
    watch(socket, lambda: None if ready.done() else ready.set_result(None))
    try:
        await ready
    finally:
        unwatch(socket)


@cache
def _numbered(statement: str) -> bytes:
    numbers = itertools.count(1)
    return re.sub("%[sb]", lambda _: f"${next(numbers)}", statement).encode()


def _sqlstate(result: pq.abc.PGresult) -> str:
    # An error without a state is libpq's own, about the connection.
    return (result.error_field(pq.DiagnosticField.SQLSTATE) or b"08006").decode()


def _error(result: pq.abc.PGresult) -> psycopg.Error:
    """Without the error's detail, which can quote a row."""
    message = result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY) or result.error_message
    try:
        kind = psycopg.errors.lookup(_sqlstate(result))
    except KeyError:
        kind = psycopg.OperationalError
    return kind(message.decode(errors="replace"))
