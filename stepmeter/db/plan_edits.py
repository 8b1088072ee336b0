"""Stores the limits that an edit to a plan in the settings has moved, and adds them to the history.

Calls do not wait for this, because `stepmeter.limit_of` reads the limit from the settings.
"""

import asyncio

from stepmeter.core.isolation import failing_alone
from stepmeter.db.database import Database

BATCH = 500

_IS_BEHIND = "o.credit_limit <> stepmeter.limit_of(o, %(rules)s::jsonb)"
_FOLLOW = f"""
    WITH moved AS (
        UPDATE stepmeter.organizations o SET credit_limit = stepmeter.limit_of(o, %(rules)s::jsonb),
            per_seat = coalesce((%(rules)s::jsonb -> 'plans' -> o.plan ->> 'per_seat')::boolean, o.per_seat)
        WHERE o.id = ANY (%(ids)s) AND o.id <> ALL (%(busy)s) AND {_IS_BEHIND} RETURNING o.id)
    SELECT stepmeter.record_change(id, 'The plan''s credits changed in the settings', NULL, 0) FROM moved"""


async def follow(database: Database, rules: str) -> None:
    """Locks one batch of organizations at a time. Those that someone else has locked are done later."""
    left: list[str] = []
    with failing_alone("look for edited plans"):
        async with database.transaction(snapshot=True) as connection:
            behind = f"SELECT o.id FROM stepmeter.organizations o WHERE {_IS_BEHIND}"
            left += (await connection.exec_driver_sql(behind, {"rules": rules})).scalars()
    while left:
        ids, left, busy = left[:BATCH], left[BATCH:], []
        with failing_alone("store the limits of an edited plan"):
            async with database.transaction() as connection:
                lock = "SELECT stepmeter.busy_among(%(ids)s, NULL)"
                busy = (await connection.exec_driver_sql(lock, {"ids": ids})).scalar_one()
                await connection.exec_driver_sql(_FOLLOW, {"ids": ids, "busy": busy, "rules": rules})
        left += busy
        if len(busy) == len(ids):
            await asyncio.sleep(1)
