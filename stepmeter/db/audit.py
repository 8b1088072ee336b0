"""Queries that recount the books from their sources. Each returns only what disagrees."""

import json
from datetime import timedelta

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.money import from_minor_units, smallest_charge_step
from stepmeter.db import book_audit, months, rebuilt_payments, roll_up

# Every query gives the organization and a sentence on what is wrong.
_CHECKS = (
    """
    SELECT p.organization_id, format('the period from %s counts %s credits ' || problem,
        (p.starts_at AT TIME ZONE 'UTC')::date, counted, coalesce(recorded, 0))
    FROM stepmeter.periods p
    LEFT JOIN (SELECT period_id, sum(credits) FROM stepmeter.usage_rows GROUP BY 1) u ON u.period_id = p.id
    LEFT JOIN (SELECT period_id, sum(credits) FROM stepmeter.overages GROUP BY 1) v ON v.period_id = p.id
    LEFT JOIN (SELECT period_id, sum(credits) FROM stepmeter.journal WHERE committed_at IS NULL GROUP BY 1) j
        ON j.period_id = p.id,
    LATERAL (VALUES
        (p.used, u.sum, 'used, but its usage rows hold %s'),
        (p.pending, j.sum, 'pending, but the journal holds %s'),
        (p.overage, v.sum, 'of overage, but %s have a price')
    ) counters (counted, recorded, problem)
    WHERE counted <> coalesce(recorded, 0)""",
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
    """
    SELECT organization_id, format('the period from %s counts %s extra and overage credits, but only %s used',
        (starts_at AT TIME ZONE 'UTC')::date, extra + overage, used + pending)
    FROM stepmeter.periods WHERE overage > 0 AND extra + overage > used + pending""",
    # An invoice is rounded down, by less than the smallest step of its currency.
    """
    SELECT organization_id, format('%s credits of overage worth %s %s count as invoiced, but its invoices are'
        ' for %s credits and %s', sum(counted), sum(worth), upper(currency), sum(billed), sum(amount * unit))
    FROM (
        SELECT organization_id, currency, invoiced, invoiced * price, 0, 0 FROM stepmeter.overages
        UNION ALL SELECT organization_id, currency, 0, 0, credits - lost_credits, amount - lost_amount
        FROM stepmeter.payments WHERE kind = 'overage'
    ) both_sides (organization_id, currency, counted, worth, billed, amount),
    jsonb_to_record(CAST(:units AS jsonb) -> currency) u (unit numeric, step numeric)
    GROUP BY organization_id, currency
    HAVING sum(counted) <> sum(billed)
        OR sum(worth) - sum(amount * unit) NOT BETWEEN 0 AND sum(sign(amount) * unit * step)""",
    """
    SELECT p.organization_id, format('the top-up %s is %s, but its pack was %sgranted', p.stripe_id, p.state,
        CASE WHEN g.id IS NULL THEN 'not ' END)
    FROM stepmeter.payments p LEFT JOIN stepmeter.grants g
        ON g.organization_id = p.organization_id AND g.idempotency_key = 'stripe:' || p.stripe_id
    WHERE p.kind = 'top_up' AND p.state <> 'pending'
        AND (p.state = 'paid' AND p.problem IS NULL) = (g.id IS NULL)""",
    """
    SELECT organization_id, format('payment %s has not reached Stripe since %s UTC: see its workflow, %s',
        id, date_trunc('second', created_at AT TIME ZONE 'UTC'), key)
    FROM stepmeter.payments
    WHERE check_at IS NOT NULL AND stripe_id IS NULL AND created_at < stepmeter.now() - interval '1 day'
        AND NOT EXISTS (SELECT FROM stepmeter.collection_pause)""",
    rebuilt_payments.DOUBLES,
    """
    SELECT o.id, CASE WHEN owes_overage THEN 'its overage is stopped, but it has no unpaid invoice'
        ELSE 'it has an unpaid invoice, but its overage is not stopped' END
    FROM stepmeter.organizations o
    WHERE owes_overage <> (id IN (SELECT organization_id FROM stepmeter.payments WHERE state = 'unpaid'))""",
    """
    SELECT organization_id, format('step %s is not charged, as PostgreSQL rejects it: %s', step_key, reason)
    FROM stepmeter.rejected_entries""",
    roll_up.AUDIT,
    # A window's steps are deleted some time after it has closed, so only the open windows can be recounted.
    """
    SELECT w.organization_id, format('the cap on %s counts %s%s since %s UTC, but its steps add up to %s',
        w.cap, w.used, ' for user ' || to_json(nullif(w.user_id, '')),
        date_trunc('second', w.opens_at AT TIME ZONE 'UTC'), coalesce(s.amount, 0))
    FROM stepmeter.cap_windows w
    LEFT JOIN (SELECT window_id, sum(amount) AS amount FROM stepmeter.cap_steps GROUP BY 1) s
        ON s.window_id = w.id
    WHERE w.closes_at > stepmeter.now() AND w.used <> coalesce(s.amount, 0)""",
    """
    SELECT organization_id,
        format('team %s is counted at %s credits, but the entries and the journal hold %s',
        to_json(team), sum(counted), sum(recorded))
    FROM (
        SELECT organization_id, period_id, team, credits AS counted, 0 AS recorded
        FROM stepmeter.team_spending
        UNION ALL SELECT organization_id, period_id, team, 0, -credits FROM stepmeter.entries
        UNION ALL SELECT organization_id, period_id, team, 0, credits FROM stepmeter.journal
            WHERE committed_at IS NULL
    ) both_sides
    WHERE team IS NOT NULL
    GROUP BY organization_id, period_id, team HAVING sum(counted) <> sum(recorded)""",
)


async def discrepancies(connection: AsyncConnection, sweep_grace: timedelta) -> list[tuple[str, str]]:
    """A wrong counter disagrees with the entries too, so those are reported only where nothing else is."""
    currencies = await connection.scalars(text("SELECT DISTINCT currency FROM stepmeter.overages"))
    units = json.dumps(
        {c: {"unit": str(from_minor_units(1, c)), "step": smallest_charge_step(c)} for c in currencies}
    )
    found: list[tuple[str, str]] = []
    for checks in (_CHECKS, book_audit.CHECKS, [months.AUDIT]):
        named = {organization_id for organization_id, _ in found}
        for check in checks:
            rows = await connection.execute(text(check), {"sweep_grace": sweep_grace, "units": units})
            found.extend((each, problem) for each, problem in rows if each not in named)
    return sorted(found)
