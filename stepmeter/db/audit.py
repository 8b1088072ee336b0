"""Queries that recount the books from their sources. Each returns only what disagrees."""

import json
from datetime import timedelta

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.money import from_minor_units, smallest_charge_step
from stepmeter.db import months, rebuilt_payments, roll_up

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
# The entries, and those that the pending steps will become.
_BOOKED = """
    WITH booked AS (
        SELECT organization_id, kind, period_id, source, grant_id, user_id, budgets, recorded_at, credits,
            replacement_grant_id IS NOT NULL AS is_replaced, refill, rolled_from, expires_at
        FROM stepmeter.entries
        UNION ALL
        SELECT organization_id, 'charge', period_id, s.source, grant_id, user_id, budgets, recorded_at,
            -s.credits, false, refill, rolled_from, expires_at
        FROM stepmeter.journal j, stepmeter.shares(j.split, j.credits) s WHERE committed_at IS NULL)"""
_IS_OPEN = "organization_id IN (SELECT id FROM stepmeter.organizations WHERE books_are_open)"

_PERIODS = f"""{_BOOKED}
    SELECT p.organization_id, format('the period from %s counts %s %s, but its entries hold %s',
        (p.starts_at AT TIME ZONE 'UTC')::date, counted, what, coalesce(entered, 0))
    FROM (SELECT * FROM stepmeter.periods WHERE {_IS_OPEN}) p LEFT JOIN (
        SELECT period_id,
            -sum(credits) FILTER (WHERE kind <> 'refund') AS charged,
            -sum(credits) FILTER (WHERE kind = 'import') AS imported,
            -sum(credits) FILTER (WHERE source = 'grant' AND NOT is_replaced) AS extra,
            -sum(credits) FILTER (WHERE source = 'refill' AND NOT is_replaced) AS from_refills,
            -sum(credits) FILTER (WHERE source = 'rollover' AND NOT is_replaced) AS from_rollover,
            -sum(credits) FILTER (WHERE source <> 'rollover' AND rolled_from IS NOT NULL AND NOT is_replaced)
                AS borrowed,
            sum(credits) FILTER (WHERE kind = 'refund') AS refunded,
            sum(credits) FILTER (WHERE is_replaced) AS replaced,
            sum(credits) FILTER (WHERE is_replaced AND source = 'grant') AS replaced_extra
        FROM booked GROUP BY period_id
    ) e ON e.period_id = p.id LEFT JOIN (
        -- The refund of a late step cancels overage in the period whose allowance paid for it.
        SELECT coalesce(rolled_from, period_id) AS period_id, -sum(credits) AS overage
        FROM booked WHERE source = 'overage' AND NOT is_replaced GROUP BY 1
    ) v ON v.period_id = p.id, LATERAL (VALUES
        ('credits charged', p.used + p.pending + least(p.imported, 0), e.charged),
        ('credits imported', p.imported, e.imported),
        ('extra credits', p.extra, e.extra),
        ('credits of overage', p.overage, v.overage),
        ('credits from refills', p.from_refills, e.from_refills),
        ('rolled credits spent', p.from_rollover, e.from_rollover),
        ('credits from a later allowance', p.borrowed, e.borrowed),
        ('credits refunded', p.refunded, e.refunded),
        ('credits refunded as a grant', p.replaced, e.replaced),
        ('extra credits refunded as a grant', p.replaced_extra, e.replaced_extra)
    ) counters (what, counted, entered)
    WHERE counted <> coalesce(entered, 0)"""

# A grant's entries add up to what can be spent. One from after the books began has all its spending in them.
_GRANTS = f"""{_BOOKED}
    SELECT g.organization_id, format('grant %s counts %s %s, but its entries hold %s',
        g.id, counted, what, coalesce(entered, 0))
    FROM (SELECT g.*, stepmeter.unspent(g) FROM stepmeter.grants g WHERE {_IS_OPEN}) g LEFT JOIN (
        SELECT grant_id, sum(credits) AS balance, sum(credits) FILTER (WHERE kind = 'grant') AS granted,
            -sum(credits) FILTER (WHERE kind IN ('charge', 'refund') AND NOT is_replaced) AS spent
        FROM booked WHERE grant_id IS NOT NULL GROUP BY grant_id
    ) e ON e.grant_id = g.id, LATERAL (VALUES
        ('credits left', CASE WHEN g.expiry_is_booked THEN 0 ELSE g.unspent END, e.balance),
        ('credits granted', CASE WHEN e.granted > 0 THEN g.credits END, e.granted),
        ('credits spent', CASE WHEN e.granted > 0 THEN g.spent END, e.spent)
    ) counters (what, counted, entered)
    WHERE counted <> coalesce(entered, 0)"""

# Use from before the books is not booked by user. The usage rows vouch for such a period's spending.
_USERS = f"""{_BOOKED}
    SELECT organization_id, format('user %s is counted at %s credits %s, but the entries hold %s',
        to_json(user_id), sum(counted), what, sum(entered))
    FROM (
        SELECT organization_id, period_id, user_id, what, counted, 0 AS entered
        FROM stepmeter.user_spending,
            LATERAL (VALUES ('charged', credits), ('refunded', refunded)) c (what, counted)
        UNION ALL
        SELECT organization_id, period_id, user_id,
            CASE kind WHEN 'refund' THEN 'refunded' ELSE 'charged' END, 0, abs(credits)
        FROM booked WHERE user_id IS NOT NULL
    ) both_sides
    WHERE {_IS_OPEN} AND (what = 'refunded'
        OR period_id NOT IN (SELECT period_id FROM stepmeter.entries WHERE kind = 'earlier_use'))
    GROUP BY organization_id, period_id, user_id, what HAVING sum(counted) <> sum(entered)"""

# A count that has no first day began before the books, so it may be above its entries.
_BUDGETS = f"""{_BOOKED}
    SELECT w.organization_id, format('the workflow budget %s counts %s credits, but its entries hold %s',
        to_json(w.scope), w.credits, coalesce(-sum(e.credits), 0))
    FROM stepmeter.workflow_spending w
    LEFT JOIN (SELECT organization_id, recorded_at, credits, unnest(budgets) AS scope FROM booked) e
        ON (e.organization_id, e.scope) = (w.organization_id, w.scope)
            AND (e.recorded_at AT TIME ZONE 'UTC')::date >= coalesce(w.first_day, '-infinity')
    GROUP BY w.organization_id, w.scope
    HAVING w.credits < coalesce(-sum(e.credits), 0)
        OR w.credits > coalesce(-sum(e.credits), 0) AND w.first_day IS NOT NULL"""

_REFUNDS = """
    SELECT c.organization_id, format('entry %s charged %s credits, but %s of them were refunded',
        c.id, -c.credits, sum(r.credits))
    FROM stepmeter.entries r JOIN stepmeter.entries c ON c.id = r.charge_id
    GROUP BY c.id HAVING sum(r.credits) > -c.credits"""

# What a period's credits paid for in other periods, and what rolled over from it.
_ROLLOVERS = f"""{_BOOKED}
    SELECT p.organization_id, format('the period from %s counts %s %s, but %s %s',
        (p.starts_at AT TIME ZONE 'UTC')::date, coalesce(counted, 0), what, witness, coalesce(entered, 0))
    FROM stepmeter.periods p
    LEFT JOIN stepmeter.rollovers r ON (r.organization_id, r.period_id) = (p.organization_id, p.id)
    LEFT JOIN (
        SELECT rolled_from, -sum(credits) FILTER (WHERE source = 'rollover') AS spent,
            -sum(credits) FILTER (WHERE source <> 'rollover') AS lent
        FROM booked WHERE rolled_from IS NOT NULL AND NOT is_replaced GROUP BY rolled_from
    ) e ON e.rolled_from = p.id, LATERAL (VALUES
        ('credits rolled over', p.rolled, 'its rollover holds', r.credits),
        ('of its rolled credits as spent', r.spent, 'the entries hold', e.spent),
        ('credits for late steps', p.lent, 'the entries hold', e.lent)
    ) counters (what, counted, witness, entered)
    WHERE coalesce(counted, 0) <> coalesce(entered, 0)"""

_REFILLS = f"""{_BOOKED}
    SELECT organization_id, format('the refill %s until %s counts %s credits, but its entries hold %s',
        to_json(refill), (expires_at AT TIME ZONE 'UTC')::date, sum(counted), sum(entered))
    FROM (
        SELECT organization_id, period_id, refill, expires_at, credits AS counted, 0 AS entered
        FROM stepmeter.refill_spending
        UNION ALL SELECT organization_id, period_id, refill, expires_at, 0, -credits
        FROM booked WHERE source = 'refill' AND NOT is_replaced
    ) both_sides
    GROUP BY organization_id, period_id, refill, expires_at HAVING sum(counted) <> sum(entered)"""

_FIRST_GRANTS = """
    SELECT o.id, format('grant %s is to be spent first, but the organization is not marked for that', g.id)
    FROM stepmeter.grants g JOIN stepmeter.organizations o ON o.id = g.organization_id
    WHERE g.first AND NOT o.has_first_grants"""

# These hold the counters against the books' entries. An organization whose books are not open yet has no
# entries, and nothing of it has changed, so it is left out.
_BOOK_CHECKS = (_PERIODS, _ROLLOVERS, _REFILLS, _FIRST_GRANTS, _GRANTS, _USERS, _BUDGETS, _REFUNDS)


async def discrepancies(connection: AsyncConnection, sweep_grace: timedelta) -> list[tuple[str, str]]:
    """A wrong counter disagrees with the entries too, so those are reported only where nothing else is."""
    currencies = await connection.scalars(text("SELECT DISTINCT currency FROM stepmeter.overages"))
    units = json.dumps(
        {c: {"unit": str(from_minor_units(1, c)), "step": smallest_charge_step(c)} for c in currencies}
    )
    found: list[tuple[str, str]] = []
    for checks in (_CHECKS, _BOOK_CHECKS, [months.AUDIT]):
        named = {organization_id for organization_id, _ in found}
        for check in checks:
            rows = await connection.execute(text(check), {"sweep_grace": sweep_grace, "units": units})
            found.extend((each, problem) for each, problem in rows if each not in named)
    return sorted(found)
