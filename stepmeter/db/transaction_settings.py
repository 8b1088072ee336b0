"""PostgreSQL's settings for one transaction. Each sets its own, because a pooler keeps none for a session."""

from sqlalchemy.ext.asyncio import AsyncConnection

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


async def pin(connection: AsyncConnection, seconds: float, lock_seconds: float) -> None:
    """Limits how long a statement may take, and how long it may wait for a lock."""
    pinned = await connection.exec_driver_sql(_PIN, (lock_seconds, seconds, min(seconds, _IDLE_SECONDS)))
    connection.info["patience"] = pinned.scalar_one()


def patience(connection: AsyncConnection) -> float:
    """For how many seconds the operator's own settings let a statement wait for a lock."""
    return float(connection.info["patience"])


async def limit_lock_waits(connection: AsyncConnection, seconds: float) -> None:
    """Replaces the `lock_seconds` of `pin` for the rest of the transaction."""
    await connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{min(seconds, patience(connection))}s'")
