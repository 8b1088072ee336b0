"""Reads the books' entries, and the pending steps as their commit will fold them into entries."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Date,
    Executable,
    RowMapping,
    Select,
    Subquery,
    Table,
    Text,
    cast,
    func,
    literal,
    null,
    select,
    text,
    tuple_,
    union_all,
)
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncResult

from stepmeter.db.refunds import Choice
from stepmeter.db.tables import entries, journal

_STEP_LABELS = (
    *("organization_id", "period_id", "user_id", "team", "provider", "model", "idempotency_key"),
    *("namespace", "workflow_id", "run_id", "root_workflow_id"),
)
_SOURCE_LABELS = ("source", "grant_id", "refill", "rolled_from")
_OF_REFUNDS = ("charge_id", "replacement_grant_id", "reason")


class Place(NamedTuple):
    """An entry's place in the order of time. A pending one has the id 0."""

    recorded_at: datetime
    tiebreak: int
    """Orders the entries of one moment. Unlike the id, it is the same before and after their commit."""
    id: int


@dataclass(frozen=True)
class EntryFilter:
    """The entries of an organization, of a workflow with its children, or of both."""

    organization_id: str | None
    workflow: Choice | None = None
    start: datetime | None = None
    end: datetime | None = None

    def conditions(self, table: Table) -> list[ColumnElement[bool]]:
        conditions = [self.workflow(table)] if self.workflow else []
        if self.organization_id is not None:
            conditions.append(table.c.organization_id == self.organization_id)
        if self.start and self.end:
            conditions += [table.c.recorded_at >= self.start, table.c.recorded_at < self.end]
        return conditions


def _committed(chosen: EntryFilter) -> Subquery:
    figures = ("id", "kind", "recorded_at", "ran_at", "credits", "calls")
    columns = (entries.c[name] for name in (*figures, *_STEP_LABELS, *_SOURCE_LABELS, *_OF_REFUNDS))
    # What a period had used before the books began is only there for the audit.
    return _with_tiebreak(
        select(*columns).where(entries.c.kind != "earlier_use", *chosen.conditions(entries))
    )


def _pending(chosen: EntryFilter) -> Subquery:
    shares = func.stepmeter.shares(journal.c.split, journal.c.credits).table_valued(
        "credits", "calls", *_SOURCE_LABELS, joins_implicitly=True
    )
    labels = [*(journal.c[name] for name in _STEP_LABELS), *(shares.c[name] for name in _SOURCE_LABELS)]
    folded = select(
        literal(0, BigInteger).label("id"),
        literal("charge", Text).label("kind"),
        func.min(journal.c.recorded_at).label("recorded_at"),
        func.min(journal.c.ran_at).label("ran_at"),
        cast(-func.sum(shares.c.credits), BigInteger).label("credits"),
        func.sum(shares.c.calls).label("calls"),
        *labels,
        *(cast(null(), entries.c[name].type).label(name) for name in _OF_REFUNDS),
    )
    return _with_tiebreak(
        folded.select_from(journal)
        .where(journal.c.committed_at.is_(None), *chosen.conditions(journal))
        .group_by(*labels, cast(func.timezone("UTC", journal.c.recorded_at), Date))
    )


def _with_tiebreak(statement: Select[*tuple[Any, ...]]) -> Subquery:
    rows = statement.subquery()
    labels = func.row(*(rows.c[name] for name in ("kind", "run_id", *_SOURCE_LABELS)))
    tiebreak = cast(func.hashtext(cast(labels, Text)), BigInteger)
    return select(rows, tiebreak.label("tiebreak")).subquery()


async def _plan_afresh(connection: AsyncConnection) -> None:
    # The best index depends on the values, and compiling these statements takes longer than running them.
    settings = "set_config('plan_cache_mode', 'force_custom_plan', true), set_config('jit', 'off', true)"
    await connection.execute(text(f"SELECT {settings}"))


async def _rows(connection: AsyncConnection, statement: Executable) -> Sequence[RowMapping]:
    await _plan_afresh(connection)
    return (await connection.execute(statement)).mappings().all()


async def page(
    connection: AsyncConnection, chosen: EntryFilter, before: Place | None, limit: int
) -> Sequence[RowMapping]:
    """Entries and pending steps, newest first."""

    def newest(rows: Subquery) -> Select[*tuple[Any, ...]]:
        place = [rows.c[name] for name in Place._fields]
        statement = select(rows).order_by(*(column.desc() for column in place)).limit(limit)
        if before is None:
            return statement
        # The first condition follows from the second, and is the one that an index can use.
        return statement.where(rows.c.recorded_at <= before.recorded_at, tuple_(*place) < tuple(before))

    both_kinds = union_all(newest(_committed(chosen)), newest(_pending(chosen))).subquery()
    return await _rows(connection, newest(both_kinds))


async def sums(connection: AsyncConnection, chosen: EntryFilter) -> Sequence[RowMapping]:
    """The credits and calls of entries and pending steps, by organization, kind and source."""
    rows = union_all(select(_committed(chosen)), select(_pending(chosen))).subquery()
    labels = (rows.c.organization_id, rows.c.kind, rows.c.source)
    figures = (func.sum(rows.c[name]).label(name) for name in ("credits", "calls"))
    return await _rows(connection, select(*labels, *figures).group_by(*labels))


async def last_id(connection: AsyncConnection, chosen: EntryFilter) -> int:
    """The newest entry. They are written under the organization's lock, so its later ones have higher ids."""
    # `+ 0`, or the planner may walk the primary key through other organizations' entries.
    [row] = await _rows(connection, select(func.max(_committed(chosen).c.id + 0).label("id")))
    return int(row["id"] or 0)


async def pending_rows(connection: AsyncConnection, chosen: EntryFilter) -> AsyncResult[*tuple[Any, ...]]:
    """All the pending steps, oldest first."""
    rows = _pending(chosen)
    await _plan_afresh(connection)
    return await connection.stream(select(rows).order_by(rows.c.recorded_at, rows.c.tiebreak))


async def committed_rows(
    connection: AsyncConnection, chosen: EntryFilter, last_id: int, after: RowMapping | None, limit: int
) -> AsyncResult[*tuple[Any, ...]]:
    """The next page of entries, oldest first. It goes past `limit` to the end of its last moment."""
    rows = _committed(chosen)
    rest = select(rows).where(rows.c.id + 0 <= last_id)
    if after is not None:
        rest = rest.where(rows.c.recorded_at > after["recorded_at"])
    page = rest.order_by(rows.c.recorded_at).fetch(limit, with_ties=True).subquery()
    await _plan_afresh(connection)
    return await connection.stream(select(page).order_by(page.c.recorded_at, page.c.id))


async def refunds_by_day(
    connection: AsyncConnection, organization_id: str, start: datetime, end: datetime, limit: int
) -> Sequence[RowMapping]:
    """The credits that were given back on each UTC day of a span, newest first."""
    day = func.date_trunc("day", entries.c.recorded_at, "UTC").label("day")
    statement = (
        select(day, cast(func.sum(entries.c.credits), BigInteger).label("credits"))
        .filter_by(organization_id=organization_id, kind="refund")
        # Every refund has a charge, and saying so lets the small index of refunds be used.
        .where(entries.c.charge_id.is_not(None), entries.c.recorded_at >= start, entries.c.recorded_at < end)
    )
    return (
        (await connection.execute(statement.group_by(day).order_by(day.desc()).limit(limit))).mappings().all()
    )
