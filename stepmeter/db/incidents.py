"""Statements on refusals and provider failures."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, RowMapping, func, or_, select, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.tables import incidents, organizations


@dataclass(frozen=True, kw_only=True)
class Occurrence:
    """One refused step or failed attempt, to be counted into a `stats.Incident`."""

    organization_id: str
    cause: str
    message: str
    user_id: str | None = None
    namespace: str | None = None
    workflow_id: str | None = None
    run_id: str | None = None
    is_merged: bool = False
    """Whether it stands for unlike occurrences too."""
    is_observed: bool = False


async def add(connection: AsyncConnection, counted: Mapping[str, tuple[Occurrence, int]]) -> set[str]:
    """Adds each count to the row of its merge key. Returns the organizations that are locked against that.

    Those are passed over, and so is an organization that does not exist.
    """
    statement = """
        INSERT INTO stepmeter.incidents AS i (merge_key, organization_id, cause, message, user_id, namespace,
            workflow_id, run_id, is_merged, is_observed, count, first_at, last_at)
        SELECT key, o.id, cause, message, user_id, namespace, decode(workflow_id, 'hex'), run_id,
            is_merged, is_observed, count, moment, moment
        FROM jsonb_to_recordset(CAST(:rows AS jsonb)) AS r (key uuid, organization_id text, cause text,
            message text, user_id text, namespace text, workflow_id text, run_id text, is_merged boolean,
            is_observed boolean, count bigint)
        JOIN stepmeter.organizations o ON o.id = r.organization_id, stepmeter.now() moment
        ORDER BY key FOR KEY SHARE OF o SKIP LOCKED
        ON CONFLICT (merge_key) DO UPDATE SET count = i.count + excluded.count, last_at = excluded.last_at,
            is_merged = i.is_merged OR excluded.is_merged
                OR (i.message, i.run_id) IS DISTINCT FROM (excluded.message, excluded.run_id)
        RETURNING organization_id"""
    rows = [
        vars(each)
        | {"key": key, "count": n, "workflow_id": each.workflow_id and each.workflow_id.encode().hex()}
        for key, (each, n) in counted.items()
    ]
    added = set(await connection.scalars(text(statement), {"rows": json.dumps(rows)}))
    others = {each.organization_id for each, _ in counted.values()} - added
    return set(await connection.scalars(select(organizations.c.id).where(organizations.c.id.in_(others))))


async def page(
    connection: AsyncConnection,
    /,
    before: int | None,
    limit: int,
    search: str,
    span: tuple[datetime | None, datetime | None],
    **equal: str | bytes | None,
) -> Sequence[RowMapping]:
    """Newest first, those that reach into a span and whose columns equal the values that are given."""
    start, end = span
    statement = select(incidents).filter_by(**{name: value for name, value in equal.items() if value})
    if search:
        statement = statement.where(_matches(search))
    if start is not None:
        statement = statement.where(incidents.c.last_at >= start)
    if end is not None:
        statement = statement.where(incidents.c.first_at < end)
    if before is not None:
        statement = statement.where(incidents.c.id < before)
    return (await connection.execute(statement.order_by(incidents.c.id.desc()).limit(limit))).mappings().all()


def _matches(search: str) -> ColumnElement[bool]:
    """It takes whole ids and whole words, so that the user "ann" does not find every "cannot"."""
    ids = (func.lower(incidents.c[name]) for name in ("organization_id", "user_id", "run_id"))
    workflow_id = func.lower(func.encode(incidents.c.workflow_id, "escape"))
    return or_(
        *(each == func.lower(search) for each in ids),
        func.starts_with(workflow_id, func.lower(func.encode(search.encode(), "escape"))),
        incidents.c.message.regexp_match(rf"(^|\W){re.escape(search)}($|\W)", flags="i"),
    )


async def causes(connection: AsyncConnection) -> Sequence[str]:
    """The causes that the kept incidents have. It goes from each to the next, as DISTINCT reads every row."""
    statement = """
        WITH RECURSIVE found (cause) AS (
            SELECT min(cause) FROM stepmeter.incidents
            UNION ALL SELECT (SELECT min(i.cause) FROM stepmeter.incidents i WHERE i.cause > found.cause)
            FROM found WHERE cause IS NOT NULL)
        SELECT cause FROM found WHERE cause IS NOT NULL"""
    return (await connection.scalars(text(statement))).all()
