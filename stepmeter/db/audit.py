"""Queries that recount the books from their sources. Each returns only what disagrees."""

from datetime import timedelta

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

# Every query gives the organization and a sentence on what is wrong.
_CHECKS = (
    """
    SELECT p.organization_id, format('the period from %s counts %s credits used, but its usage rows hold %s',
        (p.starts_at AT TIME ZONE 'UTC')::date, p.used, coalesce(u.credits, 0))
    FROM stepmeter.periods p
    LEFT JOIN (SELECT period_id, sum(credits) AS credits FROM stepmeter.usage_rows GROUP BY 1) u
        ON u.period_id = p.id
    WHERE p.used <> coalesce(u.credits, 0)""",
    """
    SELECT p.organization_id, format('the period from %s counts %s credits pending, but the journal holds %s',
        (p.starts_at AT TIME ZONE 'UTC')::date, p.pending, coalesce(j.credits, 0))
    FROM stepmeter.periods p
    LEFT JOIN (
        SELECT period_id, sum(credits) AS credits FROM stepmeter.journal WHERE committed_at IS NULL GROUP BY 1
    ) j ON j.period_id = p.id
    WHERE p.pending <> coalesce(j.credits, 0)""",
    """
    SELECT organization_id, format('its periods count %s extra credits spent, but its grants count %s',
        sum(by_periods), sum(by_grants))
    FROM (
        SELECT organization_id, extra AS by_periods, 0 AS by_grants FROM stepmeter.periods
        UNION ALL SELECT organization_id, 0, spent FROM stepmeter.grants
    ) both_sides
    GROUP BY 1 HAVING sum(by_periods) <> sum(by_grants)""",
    """
    SELECT organization_id, format('user %s is counted at %s credits, but usage rows and the journal hold %s',
        to_json(user_id), sum(counted), sum(recorded))
    FROM (
        SELECT organization_id, period_id, user_id, credits AS counted, 0 AS recorded
        FROM stepmeter.user_spending
        UNION ALL SELECT organization_id, period_id, user_id, 0, credits FROM stepmeter.usage_rows
        UNION ALL SELECT organization_id, period_id, user_id, 0, credits FROM stepmeter.journal
            WHERE committed_at IS NULL
    ) both_sides
    WHERE user_id IS NOT NULL
    GROUP BY organization_id, period_id, user_id HAVING sum(counted) <> sum(recorded)""",
    """
    SELECT h.organization_id, format('a hold of %s credits is orphaned: its step %s has been charged',
        h.credits, h.step_key)
    FROM stepmeter.holds h JOIN stepmeter.journal j USING (step_key)""",
    """
    SELECT organization_id,
        format('a hold of %s credits is orphaned: it expired at %s UTC and no sweep took it',
        credits, date_trunc('second', expires_at AT TIME ZONE 'UTC'))
    FROM stepmeter.holds WHERE expires_at < stepmeter.now() - CAST(:sweep_grace AS interval)""",
)


async def discrepancies(connection: AsyncConnection, sweep_grace: timedelta) -> list[tuple[str, str]]:
    found: list[tuple[str, str]] = []
    for check in _CHECKS:
        rows = await connection.execute(text(check), {"sweep_grace": sweep_grace})
        found.extend((organization_id, problem) for organization_id, problem in rows)
    return sorted(found)
