"""Stores the limits and the rollover terms that an edit to a plan in the settings has moved.

A new limit also goes in the history. Calls do not wait for it, because `stepmeter.limit_of` reads the limit
from the settings.
"""

import asyncio

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.isolation import failing_alone
from stepmeter.db.database import Database
from stepmeter.db.walks import walk

BATCH = 500

_HAS_OLD_LIMIT = "o.credit_limit <> stepmeter.limit_of(o, %(rules)s::jsonb)"
_IS_BEHIND = f"{_HAS_OLD_LIMIT} OR o.rollover IS DISTINCT FROM stepmeter.rollover_terms(o, %(rules)s::jsonb)"
_IS_LOCKED = "o.id = ANY (%(ids)s)"
# Past renewals are settled on the old limit and terms. Then the limit moves, and then the terms.
_SETTLE = (
    f"SELECT stepmeter.roll_over(o.id, stepmeter.now()) FROM stepmeter.organizations o WHERE {_IS_LOCKED}"
)
_STORE_TERMS = f"""
    SELECT stepmeter.roll_over(o.id, stepmeter.now(), %(rules)s::jsonb) FROM stepmeter.organizations o
    WHERE {_IS_LOCKED}"""
_FOLLOW = f"""
    WITH moved AS (
        UPDATE stepmeter.organizations o SET credit_limit = stepmeter.limit_of(o, %(rules)s::jsonb),
            per_seat = coalesce((%(rules)s::jsonb -> 'plans' -> o.plan ->> 'per_seat')::boolean, o.per_seat)
        WHERE {_IS_LOCKED} AND {_HAS_OLD_LIMIT} RETURNING o.id)
    SELECT stepmeter.record_change(id, 'The plan''s credits changed in the settings', NULL, 0) FROM moved"""


async def follow(database: Database, rules: str) -> None:
    """Locks one batch of organizations at a time. Those that someone else has locked are done later."""

    async def store(connection: AsyncConnection, ids: list[str]) -> None:
        for statement in (_SETTLE, _FOLLOW, _STORE_TERMS):
            await connection.exec_driver_sql(statement, {"ids": ids, "rules": rules})

    left: list[str] = []
    with failing_alone("look for edited plans"):
        async with database.transaction(snapshot=True) as connection:
            behind = f"SELECT o.id FROM stepmeter.organizations o WHERE {_IS_BEHIND}"
            left += (await connection.exec_driver_sql(behind, {"rules": rules})).scalars()
    while left:
        with failing_alone("store the limits of an edited plan"):
            left = (await walk(database, "store the edited plan", left, store, BATCH)).locked
        await asyncio.sleep(1 if left else 0)
