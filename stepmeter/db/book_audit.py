"""The audit's queries that hold the counters against the books' entries.

An organization whose books are not open yet has no entries, and nothing of it has changed, so it is left out.
"""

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

CHECKS = (_PERIODS, _ROLLOVERS, _REFILLS, _FIRST_GRANTS, _GRANTS, _USERS, _BUDGETS, _REFUNDS)
