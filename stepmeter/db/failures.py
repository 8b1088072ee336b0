"""Turns PostgreSQL's failures into Stepmeter's errors, which tell an outage from a refusal."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg
from psycopg import errors
from sqlalchemy import exc

from stepmeter.core.errors import ConfigurationError, DatabaseUnavailable, StepmeterError
from stepmeter.core.text import shorten

LOCKED_OUT = (errors.LockNotAvailable, errors.DeadlockDetected)
_SCHEMA_MISSING = (errors.InvalidSchemaName, errors.UndefinedTable, errors.UndefinedFunction)
# These would meet any other statement too, so the work is tried again later.
_OF_THE_SERVER = (
    psycopg.OperationalError,
    psycopg.InterfaceError,
    errors.IdleInTransactionSessionTimeout,
    errors.ReadOnlySqlTransaction,
)
_TRANSACTION_TIMEOUT = "25P04"  # Our oldest psycopg has no class for it.

# A failure to connect has no SQLSTATE, so only its words tell its kind.
_WRONG_LOGIN = re.compile(r'authentication failed|no password supplied|(database|role) ".*" does not exist')
_BARRED_LOGIN = re.compile(r"pg_hba\.conf|not permitted to log in|permission denied for database")
_TOO_MANY_CONNECTIONS = re.compile("too many (clients|connections)|connection slots|no more connections")
_OUTAGE_STATES = ("08", "57P")
_TIME_LIMIT = "A time limit or an operator stopped it. Check the timeouts of the database and of its user."
# By SQLSTATE, or by the class with which it begins.
_REMEDIES = {
    "25006": "It is read-only. Point STEPMETER_DATABASE_URL at the primary, and check its disk space.",
    "25P03": _TIME_LIMIT,
    "25P04": _TIME_LIMIT,
    "57014": _TIME_LIMIT,
    "28000": "Let the user in STEPMETER_DATABASE_URL log in to that database from this machine.",
    "53100": "Its disk is full. Free some space, or add more.",
    "53300": "Lower `database_pool_size`, raise its limit of connections, or use a pooler.",
    "53": "It has run out of memory or another resource. Give it more, or raise that limit.",
    "40": "The transaction conflicted with another. Try again.",
}


@contextmanager
def translated(on_timeout: str = "no reply in time") -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise _unavailable(on_timeout) from None
    except (exc.DBAPIError, psycopg.Error) as error:
        if translation := _translation(error.orig if isinstance(error, exc.DBAPIError) else error):
            raise translation from None
        raise


def _translation(error: BaseException | None) -> StepmeterError | None:
    reason = shorten(str(error).partition("\n")[0], 300)
    if isinstance(error, LOCKED_OUT):
        return DatabaseUnavailable(
            "Another transaction in PostgreSQL has held a lock for too long, so nothing was changed. Try "
            "again, or find that transaction in pg_stat_activity and end it.",
            retryable=True,
        )
    if isinstance(error, _SCHEMA_MISSING):
        message = "The database has no Stepmeter schema, or an outdated one. Run `stepmeter migrate`."
        return ConfigurationError(message, retryable=True)
    if isinstance(error, errors.InsufficientPrivilege):
        message = f"PostgreSQL refused ({reason}). Grant that to the user in STEPMETER_DATABASE_URL."
        return ConfigurationError(message, retryable=True)
    # A value too large for an index is one entry's fault, although psycopg files it among the server's.
    if not isinstance(error, psycopg.Error) or isinstance(error, errors.ProgramLimitExceeded):
        return None
    if error.sqlstate != _TRANSACTION_TIMEOUT and not isinstance(error, _OF_THE_SERVER):
        return None
    if _WRONG_LOGIN.search(reason):
        message = f"PostgreSQL refused the login ({reason}). Check STEPMETER_DATABASE_URL."
        return ConfigurationError(message, retryable=True)
    state = error.sqlstate
    if _TOO_MANY_CONNECTIONS.search(reason):
        state = "53300"
    elif _BARRED_LOGIN.search(reason):
        state = "28000"
    if state is None or state.startswith(_OUTAGE_STATES):
        return _unavailable(reason)
    return DatabaseUnavailable(f"PostgreSQL refused ({reason}). {_remedy(state, reason)}", retryable=True)


def _remedy(state: str, reason: str) -> str:
    if "replica identity" in reason:
        return "Run `stepmeter migrate`, give the table its replica identity back, or stop publishing it."
    return _REMEDIES.get(state) or _REMEDIES.get(state[:2]) or f"Its log says more (SQLSTATE {state})."


def _unavailable(reason: str) -> DatabaseUnavailable:
    return DatabaseUnavailable(
        f"PostgreSQL is unavailable ({reason}). Check that it is running and that STEPMETER_DATABASE_URL "
        "points at it.",
        retryable=True,
    )
