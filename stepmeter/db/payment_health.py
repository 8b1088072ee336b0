"""Counts the payments that need somebody's attention."""

from datetime import timedelta

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection


async def count(connection: AsyncConnection, patience: timedelta) -> RowMapping:
    """Returns the counts `stuck`, `unpaid` and `failed`, and `is_paused`.

    A payment that waits for a due date, a bank debit or the end of a pause is not stuck. One is stuck if it
    has not reached Stripe, if its latest attempt could not ask Stripe, or if nobody has started its check.
    """
    statement = """
        WITH given AS MATERIALIZED (
            SELECT stepmeter.now() - CAST(:patience AS interval) AS long_ago,
                EXISTS (SELECT FROM stepmeter.collection_pause) AS is_paused)
        SELECT is_paused, stuck, unpaid, failed FROM given, LATERAL (
            SELECT count(*) FILTER (WHERE state = 'unpaid') AS unpaid,
                count(*) FILTER (WHERE NOT is_paused AND created_at < long_ago AND (
                    (state = 'pending' AND stripe_id IS NULL) OR delay IS NOT NULL OR check_at < long_ago
                )) AS stuck
            FROM stepmeter.payments WHERE check_at IS NOT NULL
        ) open_payments, (
            SELECT count(*) AS failed
            FROM stepmeter.top_ups t JOIN stepmeter.payments p USING (organization_id)
            WHERE t.stopped_reason IS NOT NULL AND p.state = 'failed' AND p.created_at >= t.agreed_at
        ) stopped_top_ups"""
    return (await connection.execute(text(statement), {"patience": patience})).mappings().one()
