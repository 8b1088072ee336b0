"""The forms that the pages have taken lately, and what came of each."""

from datetime import timedelta

from sqlalchemy import Column, RowMapping, Text, Uuid, delete, select, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.database import NOW
from stepmeter.db.tables import Timestamp, required, table

_KEPT_FOR = timedelta(days=2)

sent_forms = table(
    "sent_forms",
    Column("key", Uuid(as_uuid=False), primary_key=True),
    required("sent_at", Timestamp),
    # Both are null while the change is under way.
    Column("notice", Text),
    Column("tone", Text),
)


async def claim(connection: AsyncConnection, key: str) -> bool:
    """Notes that a form has come, and forgets old ones. Returns False if this one had come before."""
    await connection.execute(delete(sent_forms).where(sent_forms.c.sent_at < NOW - _KEPT_FOR))
    statement = insert(sent_forms).values(key=key, sent_at=NOW).on_conflict_do_nothing()
    return await connection.scalar(statement.returning(sent_forms.c.key)) is not None


async def release(connection: AsyncConnection, key: str) -> None:
    """Forgets a form that changed nothing, so that it can be sent again."""
    await connection.execute(delete(sent_forms).filter_by(key=key))


async def finish(connection: AsyncConnection, key: str, notice: str, tone: str) -> None:
    await connection.execute(update(sent_forms).filter_by(key=key).values(notice=notice, tone=tone))


async def outcome(connection: AsyncConnection, key: str) -> RowMapping | None:
    """What came of a form. It is None until the change has ended."""
    statement = select(sent_forms).filter_by(key=key).where(sent_forms.c.notice.is_not(None))
    return (await connection.execute(statement)).mappings().first()
