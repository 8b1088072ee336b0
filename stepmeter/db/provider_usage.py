"""What the providers were asked on the platform's keys, whether or not a customer was charged for it."""

import json
from collections.abc import Sequence
from datetime import UTC, date, datetime, time

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.wire import Entry
from stepmeter.db.database import Database
from stepmeter.db.tables import TOKEN_COUNTS

_TOKENS = ", ".join(TOKEN_COUNTS)
_ROW = f"provider, model, calls, unpriced_calls, estimated_calls, cost_usd, {_TOKENS}"
_ONE_CALL = (
    f"provider, model, 1, num_nulls(cost_usd), CAST(cost_is_estimated AS integer), cost_usd, {_TOKENS}"
)
_COUNTS = ("calls", "unpriced_calls", "estimated_calls", *TOKEN_COUNTS)

# Usage rows are indexed by organization and time. OFFSET keeps the planner to one look-up for each
# organization, so that other months' rows are not read.
_BY_MODEL = f"""
    SELECT provider, model, is_uncharged, coalesce(sum(cost_usd), 0) AS cost,
        {", ".join(f"coalesce(sum({name}), 0) AS {name}" for name in _COUNTS)}
    FROM (
        SELECT false AS is_uncharged, committed.* FROM stepmeter.organizations o, LATERAL (
            SELECT {_ROW} FROM stepmeter.usage_rows WHERE organization_id = o.id AND NOT is_imported
                AND provider_type = 'SYSTEM' AND created_at >= :start AND created_at < :end
            OFFSET 0) committed
        UNION ALL SELECT false, {_ONE_CALL} FROM stepmeter.journal
            WHERE committed_at IS NULL AND provider_type = 'SYSTEM' AND ran_at >= :start AND ran_at < :end
        UNION ALL SELECT false, {_ROW} FROM stepmeter.deleted_usage WHERE day >= :first_day AND day < :end_day
        UNION ALL SELECT true, {_ONE_CALL} FROM stepmeter.uncharged_calls
            WHERE ran_at >= :start AND ran_at < :end
    ) every_kind
    GROUP BY provider, model, is_uncharged ORDER BY provider, model"""


async def note_uncharged(database: Database, entry: Entry) -> None:
    """Notes an answer that reached nobody. `track` notes the ones that it turns down itself."""
    await database.call("SELECT stepmeter.note_uncharged(%s::jsonb)", json.dumps(entry))


async def by_model(connection: AsyncConnection, first_day: date, end_day: date) -> Sequence[RowMapping]:
    """For each model, a sum of the calls that were charged, and one of those that were not."""
    start, end = (datetime.combine(day, time(), UTC) for day in (first_day, end_day))
    span = {"start": start, "end": end, "first_day": first_day, "end_day": end_day}
    await connection.execute(
        text("SELECT set_config('jit', 'off', true), set_config('enable_seqscan', 'off', true)")
    )
    return (await connection.execute(text(_BY_MODEL), span)).mappings().all()
