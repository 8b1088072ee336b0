"""The holds that were asked for by an idempotency key: their table and statements.

A row remembers what was asked, and what the guard answered. It keeps no credits from other calls. Under
strict enforcement the guard's own row in `holds` does that, as it does for every step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Literal

from sqlalchemy import BigInteger, Column, Numeric, Text, Uuid, func, select, text, update
from sqlalchemy.dialects.postgresql import JSONB, insert
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.wire import Ticket
from stepmeter.db.database import NOW
from stepmeter.db.tables import Timestamp, entries, journal, owner, required, table

keyed_holds = table(
    "keyed_holds",
    Column("step_key", Uuid(as_uuid=False), primary_key=True),
    # It is never after its charge, so the row is pruned before the journal forgets.
    required("asked_at", Timestamp),
    required("expires_at", Timestamp),
    required("credits", BigInteger),
    owner(),
    *(required(name, Text) for name in ("idempotency_key", "provider", "model", "model_type")),
    Column("quantity", Numeric),
    Column("rate", BigInteger),  # With `per`, the price at which it was admitted.
    Column("per", BigInteger),
    *(Column(name, Text) for name in ("user_id", "team", "source", "source_id")),
    required("ticket", JSONB),
    Column("ending", Text),  # Whichever of a charge and a release was asked for first.
)

HoldEnding = Literal["charge", "release"]


@dataclass(frozen=True, kw_only=True)
class HoldTerms:
    """All that is needed to charge a hold later, in any process."""

    step_key: str
    organization_id: str
    idempotency_key: str
    provider: str
    model: str
    model_type: str
    quantity: Decimal | None
    credits: int
    rate: int | None
    per: int | None
    user_id: str | None
    team: str | None
    source: str | None
    source_id: str | None
    ticket: Ticket


@dataclass(frozen=True, kw_only=True)
class StoredHold(HoldTerms):
    expires_at: datetime
    has_expired: bool
    ending: HoldEnding | None


@dataclass(frozen=True)
class EarlierCharge:
    credits: int
    recorded_at: datetime


_STORED = (
    *(keyed_holds.c[each.name] for each in fields(StoredHold) if each.name != "has_expired"),
    (keyed_holds.c.expires_at <= NOW).label("has_expired"),
)


async def find(connection: AsyncConnection, organization_id: str, step_key: str) -> StoredHold | None:
    statement = select(*_STORED).filter_by(organization_id=organization_id, step_key=step_key)
    row = (await connection.execute(statement)).mappings().first()
    return None if row is None else StoredHold(**{**row, "step_key": step_key})


async def charge_of(connection: AsyncConnection, organization_id: str, step_key: str) -> EarlierCharge | None:
    """What a key has been charged, by whatever means, for as long as the journal remembers that."""
    # `charged_steps` has what is left of a journal entry once it is compacted.
    statement = """
        SELECT credits, recorded_at FROM stepmeter.journal WHERE step_key = :key
        UNION ALL SELECT credits, recorded_hour FROM stepmeter.charged_steps
        JOIN stepmeter.periods p ON p.id = period_id WHERE step_key = :key AND p.organization_id = :id"""
    row = (await connection.execute(text(statement), {"key": step_key, "id": organization_id})).first()
    return None if row is None else EarlierCharge(*row)


async def tracked_model(connection: AsyncConnection, organization_id: str, key: str) -> str | None:
    """The "provider:model" that the books have for a key. Usage without a quantity leaves no row here."""
    statement = (
        select(func.concat(entries.c.provider, ":", entries.c.model))
        .where(entries.c.organization_id == organization_id, entries.c.idempotency_key == key)
        .where(entries.c.kind == "charge")
        .order_by(entries.c.id.desc())
    )
    model: str | None = await connection.scalar(statement.limit(1))
    return model


async def save(
    connection: AsyncConnection, terms: HoldTerms, seconds: float, charged_at: datetime | None = None
) -> StoredHold:
    """Stores a hold for this long, and returns the one that its key has afterwards.

    A hold that has expired or was released takes the new terms, if they ask for the same model and quantity.
    """
    old = keyed_holds.c
    values = {"asked_at": charged_at or NOW, "expires_at": NOW + timedelta(seconds=seconds), **vars(terms)}
    is_same = (old.provider == terms.provider) & (old.model == terms.model)
    is_same &= old.quantity.is_not_distinct_from(terms.quantity)
    statement = insert(keyed_holds).values(values)
    await connection.execute(
        statement.on_conflict_do_update(
            index_elements=[old.step_key],
            set_={name: statement.excluded[name] for name in values}
            | {"ending": func.nullif(old.ending, "release")},
            where=is_same & (old.expires_at <= NOW),
        )
    )
    stored = await find(connection, terms.organization_id, terms.step_key)
    assert stored is not None
    return stored


async def save_tracked(connection: AsyncConnection, tracked: Sequence[HoldTerms]) -> None:
    """Notes what some keys have just been charged for by `track_usage`."""
    rows = []
    for terms in tracked:
        charged_at = select(journal.c.recorded_at).filter_by(step_key=terms.step_key).scalar_subquery()
        rows.append({"asked_at": charged_at, "expires_at": NOW, **vars(terms)})
    await connection.execute(insert(keyed_holds).values(rows).on_conflict_do_nothing())


async def end(
    connection: AsyncConnection, organization_id: str, step_key: str, ending: HoldEnding
) -> StoredHold | None:
    """Gives a hold its ending, unless it has one. Of a charge and a release at once, only one wins."""
    statement = update(keyed_holds).filter_by(organization_id=organization_id, step_key=step_key, ending=None)
    if ending == "charge":
        await connection.execute(statement.values(ending=ending))
    else:
        expires_at = func.least(keyed_holds.c.expires_at, NOW)
        if (await connection.execute(statement.values(ending=ending, expires_at=expires_at))).rowcount:
            await connection.exec_driver_sql("DELETE FROM stepmeter.holds WHERE step_key = %s", (step_key,))
    return await find(connection, organization_id, step_key)
