"""Statements behind the margins. They read the roll-up, and live only what it does not hold yet."""

import json
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Row, RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db import organizations
from stepmeter.db.database import Database
from stepmeter.db.roll_up import RECENT_DAYS

MAX_NAMES = 100
SHORTLISTED = 200
LEAST_LOSS_USD = 1
"""A smaller loss is not worth the operator's attention."""
_SHORTLIST_LASTS = timedelta(minutes=5)

_COUNTS = "calls, unpriced_calls, estimated_calls, credits, cost_usd"
_SUMS = ", ".join(f"sum({name}) AS {name}" for name in _COUNTS.split(", "))

_UNFOLDED = f"""
    SELECT day, organization_id, plan, provider, model, feature, {_COUNTS} FROM stepmeter.platform_usage()
    JOIN (SELECT id, estimated_calls FROM stepmeter.usage_rows) estimates USING (id)
    WHERE id > :last_row_id AND day >= :first_day AND day < :end_day
    UNION ALL
    SELECT CAST(ran_at AT TIME ZONE 'UTC' AS date), organization_id, plan, provider, model,
        coalesce(CASE WHEN source = 'workflow' THEN source_id END, source),
        1, num_nulls(cost_usd), CAST(cost_is_estimated AS integer), credits, coalesce(cost_usd, 0)
    FROM stepmeter.journal, stepmeter.plan_at(organization_id, ran_at)
    WHERE committed_at IS NULL AND provider_type = 'SYSTEM' AND ran_at >= :start AND ran_at < :end"""
# What was paid for a moment, such as a pack, has no `rate` for each second.
_PAID = """
    SELECT organization_id, kind, currency, amount, starts_at, ends_at, greatest(starts_at, :start) AS since,
        amount / nullif(extract(epoch FROM ends_at - starts_at), 0) AS rate,
        coalesce(r.plan, (SELECT plan FROM stepmeter.plan_at(organization_id, starts_at))) AS plan
    FROM stepmeter.revenue r
    WHERE starts_at < :end AND ends_at >= :start AND (ends_at > :start OR starts_at = ends_at)"""
_DELETED_REVENUE = """stepmeter.deleted_revenue, timezone('UTC', CAST(day AS timestamp)) midnight
    WHERE day >= :first_day AND day < :end_day"""
# Every organization is ranked in one pass over `signs`, which is much faster than a join for each.
_FOUND, _UNKNOWN, _FOREIGN, _LOW = 1, 2, 4, 8
_RANK = """is_short DESC, NOT is_short AND is_nearly_exhausted DESC, usd IS NULL,
    NOT is_short AND has_no_margin, usd, id"""
_AMONG = "(CAST(:ids AS text[]) IS NULL OR {} = ANY (CAST(:ids AS text[])))"
_RANKING = f"""
    WITH candidates AS NOT MATERIALIZED (SELECT * FROM stepmeter.organizations WHERE {_AMONG.format("id")}
    ), paid AS NOT MATERIALIZED ({_PAID} AND {_AMONG.format("organization_id")}
    ), unfolded AS MATERIALIZED ({_UNFOLDED}
    ), usage AS MATERIALIZED (
        SELECT organization_id AS id, plan, {_COUNTS} FROM stepmeter.organization_usage
        WHERE day BETWEEN :first_slot AND :last_slot AND {_AMONG.format("organization_id")}
        UNION ALL SELECT organization_id, plan, {_COUNTS} FROM unfolded
    ), earned AS MATERIALIZED (
        SELECT organization_id AS id, currency, round(sum(
            coalesce(rate * extract(epoch FROM least(ends_at, :end) - since), amount)), 2) AS amount,
            round(sum(rate * extract(epoch FROM ends_at - :end)) FILTER (WHERE ends_at > :end)) AS ahead
        FROM paid WHERE amount <> 0 GROUP BY 1, 2
    ), unknown AS MATERIALIZED (
        -- An invoice whose amount was not kept, or a paid plan that Stripe has not billed.
        SELECT organization_id AS id, plan, since, ends_at AS until FROM paid WHERE amount IS NULL
        UNION ALL
        SELECT id, plan, :start, :end FROM (
            SELECT id, plan FROM usage
            UNION ALL SELECT id, plan FROM candidates WHERE :covers_now) held
        WHERE (plan NOT IN ('free', 'trial') OR :self_hosted) AND NOT EXISTS (
            SELECT FROM stepmeter.revenue r JOIN candidates o ON o.id = r.organization_id
            WHERE r.organization_id = held.id AND r.kind = 'plan' AND r.starts_at < :end
                AND (r.ends_at > :start OR o.stripe_subscription_id IS NOT NULL))
    ), spent AS MATERIALIZED (
        -- Fenced, so that the costly routines run only for periods that are four fifths spent.
        SELECT o.id, p.starts_at, allowance
        FROM stepmeter.organizations o JOIN stepmeter.periods p ON p.organization_id = o.id,
            stepmeter.limit_of(o, CAST(:rules AS jsonb)) allowance
        WHERE NOT :self_hosted AND p.quota_type = o.quota_type AND p.used + p.pending > 0
            AND (p.ends_at > :now OR p.ends_at >= o.paid_through OR o.quota_type = 'trial')
            AND allowance >= 0 AND 5 * (p.used + p.pending) >= 4 * allowance AND {_AMONG.format("o.id")}
    ), signs (id, usd, mark) AS (
        SELECT id, -cost_usd, 0 FROM usage
        UNION ALL SELECT id, NULL, {_FOUND} FROM candidates
            WHERE lower(:search) IN ('', lower(stripe_customer_id))
                OR strpos(lower(id), lower(:search)) > 0 OR strpos(lower(name), lower(:search)) > 0
        UNION ALL SELECT id, NULL, {_UNKNOWN} FROM unknown
        UNION ALL SELECT id, amount / 100, 0 FROM earned WHERE currency = 'usd'
        UNION ALL SELECT id, 0, {_FOREIGN} FROM earned WHERE currency <> 'usd' AND amount <> 0
        UNION ALL SELECT id, NULL, {_LOW} FROM spent JOIN stepmeter.organizations o USING (id)
            WHERE starts_at = (stepmeter.period_at(o, :now)).starts_at
                AND 5 * (stepmeter.balance(o, CAST(:rules AS jsonb), :now)).remaining <= allowance
    ), summed AS MATERIALIZED (
        SELECT id, sum(usd) AS usd, bit_or(mark) AS marks,
            NOT :self_hosted AND bit_or(mark) & {_FOREIGN} = 0
                AND (sum(usd) <= -{LEAST_LOSS_USD}) IS TRUE AS is_behind
        FROM signs GROUP BY id HAVING bit_or(mark) & {_FOUND} > 0
    ), running AS MATERIALIZED (
        -- The paid month in which the span ends: what it has earned in the span, and what is still to come.
        SELECT id, min(greatest(first, :start)) AS since,
            sum(rate * extract(epoch FROM :end - greatest(first, :start))) / 100 AS earned,
            sum(rate * extract(epoch FROM least(next, ends_at) - :end)) / 100 AS to_come
        FROM summed JOIN paid ON organization_id = id, age(:end, starts_at) age,
            CAST(12 * extract(year FROM age) + extract(month FROM age) AS integer) months,
            LATERAL (SELECT starts_at + make_interval(months => months) AS first,
                starts_at + make_interval(months => months + 1) AS next) month
        WHERE is_behind AND currency = 'usd' AND ends_at > :end GROUP BY id
    ), covered AS MATERIALIZED (
        -- What is still to come of that month's payment makes up for that month's cost, and for no other.
        SELECT id, greatest(least(to_come, coalesce(folded.cost, 0) + coalesce(live.cost, 0) - earned), 0)
            AS usd
        FROM running LEFT JOIN (
            SELECT id, sum(cost_usd) AS cost FROM running JOIN unfolded ON organization_id = id
            WHERE day >= CAST(since AS date) GROUP BY id) live USING (id),
        LATERAL (
            SELECT sum(cost_usd) AS cost FROM stepmeter.organization_usage
            WHERE organization_id = running.id AND day = ANY (ARRAY(
                SELECT :end_day - back FROM generate_series(1, :end_day - CAST(since AS date)) back))) folded
    ), standing AS (
        SELECT id, summed.usd, marks & {_UNKNOWN} > 0 AS has_unknown_revenue,
            marks & {_UNKNOWN | _FOREIGN} > 0 AS has_no_margin, marks & {_LOW} > 0 AS is_nearly_exhausted,
            is_behind AND summed.usd + coalesce(covered.usd, 0) <= -{LEAST_LOSS_USD} AS is_short
        FROM summed LEFT JOIN covered USING (id)
    ), page AS MATERIALIZED (
        SELECT * FROM standing
        WHERE CASE CAST(:only AS text) WHEN 'losing' THEN is_short
            WHEN 'nearly_exhausted' THEN is_nearly_exhausted ELSE true END
        ORDER BY {_RANK} OFFSET :offset LIMIT :limit
    )
    SELECT * FROM (
        SELECT array_agg(plan) AS unknown_plans, array_agg(since) AS since, array_agg(until) AS until
        FROM (SELECT plan, min(since) AS since, max(until) AS until FROM unknown GROUP BY plan) by_plan
    ) unknown_revenue LEFT JOIN (
        page JOIN (SELECT id, name, stripe_customer_id FROM candidates) names USING (id)
        LEFT JOIN (SELECT id, {_SUMS} FROM usage JOIN page USING (id) GROUP BY id) sums USING (id)
        LEFT JOIN (
            SELECT id, array_agg(currency) AS currencies, array_agg(amount) AS amounts,
                array_agg(ahead) AS amounts_ahead
            FROM earned JOIN page USING (id) GROUP BY id) revenue USING (id)
    ) ON true ORDER BY {_RANK}"""


class Gap(NamedTuple):
    """A time in which some of a plan's revenue is unknown."""

    plan: str
    since: datetime
    until: datetime


class Span:
    """Whole UTC days, read in the snapshot of one connection."""

    def __init__(
        self, connection: AsyncConnection, parameters: dict[str, Any], ranked: Row[Any] | None
    ) -> None:
        self._connection, self._parameters, self._ranked = connection, parameters, ranked

    @classmethod
    async def of(
        cls, connection: AsyncConnection, start: datetime, end: datetime, now: datetime, self_hosted: bool
    ) -> "Span":
        # Compiling these statements takes longer than running them, and they sum in memory.
        settings = "set_config('jit', 'off', true), set_config('work_mem', '32MB', true)"
        mark = (await connection.execute(text(f"SELECT *, {settings} FROM stepmeter.roll_up"))).one()
        is_recent = mark.recent_since == start.date() and now < end
        slots = [date.max] * 2 if is_recent else [start.date(), (end - end.resolution).date()]
        parameters = {
            "start": start,
            "end": end,
            "first_day": start.date(),
            "end_day": end.date(),
            "first_slot": slots[0],
            "last_slot": slots[1],
            "last_row_id": mark.last_row_id,
            "now": now,
            "covers_now": start <= now < end,
            "self_hosted": self_hosted,
        }
        is_ranked = is_recent and mark.ranked_at and timedelta(0) <= now - mark.ranked_at < _SHORTLIST_LASTS
        return cls(connection, parameters, mark if is_ranked and (end - start).days == RECENT_DAYS else None)

    async def _rows(self, statement: str, **more: object) -> Sequence[RowMapping]:
        return (await self._connection.execute(text(statement), self._parameters | more)).mappings().all()

    async def usage(self) -> Sequence[RowMapping]:
        """Sums `by` "day", and by plan with "model" or "feature". `name` is None beyond the costliest."""
        by_name = """
            SELECT '{0}', NULL, plan, CASE WHEN {0} IN (
                SELECT {0} FROM usage GROUP BY 1 ORDER BY sum(cost_usd) DESC, sum(credits) DESC, 1 LIMIT {1}
            ) THEN {0} END, {2} FROM usage GROUP BY 3, 4"""
        return await self._rows(f"""
            WITH usage AS MATERIALIZED (
                SELECT day, plan, provider || ':' || model AS model, feature, {_SUMS} FROM (
                    SELECT day, plan, provider, model, feature, {_COUNTS} FROM stepmeter.daily_usage
                    WHERE day >= :first_day AND day < :end_day
                    UNION ALL
                    SELECT day, plan, provider, model, feature, {_COUNTS} FROM stepmeter.deleted_usage
                    WHERE day >= :first_day AND day < :end_day
                    UNION ALL
                    SELECT day, plan, provider, model, feature, {_COUNTS} FROM ({_UNFOLDED}) unfolded
                ) every_kind GROUP BY 1, 2, 3, 4)
            SELECT 'day' AS by, day, NULL AS plan, NULL AS name, {_SUMS} FROM usage GROUP BY day
            UNION ALL {by_name.format("model", MAX_NAMES, _SUMS)}
            UNION ALL {by_name.format("feature", MAX_NAMES, _SUMS)}""")

    async def revenue_changes(self) -> Sequence[RowMapping]:
        """By plan, currency and day: the change in `rate`, and the `amount` beyond the day's first rate.

        So an invoice makes two rows however many days it pays for.
        """
        return await self._rows(f"""
            SELECT plan, currency, CAST(day AT TIME ZONE 'UTC' AS date) AS day,
                coalesce(sum(sign * rate), 0) AS rate,
                sum(coalesce(sign * rate * (86400 - extract(epoch FROM moment - day)), amount)) AS amount
            FROM (
                SELECT plan, currency, amount, rate, since, ends_at FROM ({_PAID}) of_living
                UNION ALL SELECT plan, currency, amount, NULL, midnight, midnight FROM {_DELETED_REVENUE}
            ) paid, LATERAL (VALUES (since, 1), (ends_at, -1)) edges (moment, sign),
                date_trunc('day', moment, 'UTC') day
            WHERE amount <> 0 AND moment < :end AND (sign = 1 OR rate IS NOT NULL) GROUP BY 1, 2, 3""")

    async def gaps_of_deleted(self) -> list[Gap]:
        """The times in which the revenue of deleted organizations is unknown, by the rules of the ranking."""
        rows = await self._rows(f"""
            SELECT plan, min(midnight) AS since, max(midnight) AS until
            FROM {_DELETED_REVENUE} AND has_unknown_amount GROUP BY plan
            UNION SELECT plan, :start, :end FROM stepmeter.deleted_usage
            WHERE day >= :first_day AND day < :end_day AND (plan NOT IN ('free', 'trial') OR :self_hosted)
                AND (billed_before >= :first_day OR billed_after < :end_day) IS NOT TRUE""")
        return [Gap(*row.values()) for row in rows]

    async def standing(self, rules: str, organization_id: str) -> RowMapping:
        """One organization's row of the ranking. Its revenue is exact for a span that is not whole days."""
        page = {"search": "", "only": None, "offset": 0, "limit": 1}
        [row] = await self._rows(_RANKING, rules=rules, ids=[organization_id], **page)
        return row

    async def ranking(
        self, rules: str, search: str, only: str | None, offset: int, limit: int
    ) -> tuple[list[RowMapping], list[Gap]]:
        """A page of organizations with their sums, and the gaps in all organizations' revenue.

        The first pages rank only those that the sweep shortlisted or that have spent since.
        """
        is_first = not search and not only and 2 * (offset + limit) <= SHORTLISTED
        ids, gaps = None, []
        if is_first and self._ranked:
            spenders = await self._rows(f"SELECT DISTINCT organization_id FROM ({_UNFOLDED}) unfolded")
            ids = self._ranked.shortlist + [row["organization_id"] for row in spenders]
            gaps = [Gap(plan, *map(datetime.fromisoformat, edges)) for plan, *edges in self._ranked.gaps]
        page = {"search": search, "only": only, "offset": offset, "limit": limit}
        rows = await self._rows(_RANKING, rules=rules, ids=ids, **page)
        gaps += map(Gap, *(rows[0][name] or () for name in ("unknown_plans", "since", "until")))
        return [row for row in rows if row["id"] is not None], gaps


async def shortlist(database: Database, rules: str, self_hosted: bool) -> None:
    """Ranks all organizations for the recent days, unless they are so few that each report can."""
    async with database.transaction(snapshot=True) as connection:
        if not await connection.scalar(
            text(f"SELECT true FROM stepmeter.organizations OFFSET {SHORTLISTED} LIMIT 1")
        ):
            return
        now = await organizations.now(connection)
        end = datetime.combine(now.astimezone(UTC).date() + timedelta(days=1), time(), UTC)
        span = await Span.of(connection, end - timedelta(days=RECENT_DAYS), end, now, self_hosted)
        rows, gaps = await span.ranking(rules, "", None, 0, SHORTLISTED)
    statement = "UPDATE stepmeter.roll_up SET shortlist = :ids, gaps = CAST(:gaps AS jsonb), ranked_at = :now"
    found = {"ids": [row["id"] for row in rows], "gaps": json.dumps(gaps, default=str), "now": now}
    async with database.transaction() as connection:
        await connection.execute(text(statement), found)
