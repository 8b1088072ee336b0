"""The forms that the pages have taken lately, and what came of each."""

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection


async def claim(connection: AsyncConnection, key: str) -> bool:
    """Notes that a form has come, and forgets old ones. Returns False if this one had come before."""
    forget = "DELETE FROM stepmeter.sent_forms WHERE sent_at < stepmeter.now() - interval '48 hours'"
    await connection.exec_driver_sql(forget)
    note = "INSERT INTO stepmeter.sent_forms VALUES (%s, stepmeter.now()) ON CONFLICT DO NOTHING RETURNING 1"
    return (await connection.exec_driver_sql(note, (key,))).first() is not None


async def release(connection: AsyncConnection, key: str) -> None:
    """Forgets a form that changed nothing, so that it can be sent again."""
    await connection.exec_driver_sql("DELETE FROM stepmeter.sent_forms WHERE key = %s", (key,))


async def finish(connection: AsyncConnection, key: str, notice: str, tone: str) -> None:
    statement = "UPDATE stepmeter.sent_forms SET notice = %s, tone = %s WHERE key = %s"
    await connection.exec_driver_sql(statement, (notice, tone, key))


async def outcome(connection: AsyncConnection, key: str) -> RowMapping | None:
    """What came of a form. It is None until the change has ended."""
    statement = "SELECT notice, tone FROM stepmeter.sent_forms WHERE key = %s AND notice IS NOT NULL"
    return (await connection.exec_driver_sql(statement, (key,))).mappings().first()
