-- The monthly totals that statements are read from. `migrations/sql/0004/2_month_end.sql` says what they hold.

-- Sums the entries and the pending steps of some months, for each organization or only for `payer`.
-- The expiries up to `expired_by` count even if they are not booked yet, so a statement needs no organization's lock.
CREATE OR REPLACE FUNCTION stepmeter.sum_entries(
    payer text, first_month date, end_month date, expired_by timestamptz DEFAULT NULL)
RETURNS SETOF stepmeter.month_totals LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET plan_cache_mode = force_custom_plan SET jit = off SET work_mem = '32MB' AS $$
DECLARE
    since timestamptz := first_month::timestamp AT TIME ZONE 'UTC';
    until timestamptz := end_month::timestamp AT TIME ZONE 'UTC';
BEGIN
    IF since >= until THEN
        RETURN;
    END IF;
    RETURN QUERY
    WITH by_grant AS (
        SELECT organization_id, date_trunc('month', recorded_at AT TIME ZONE 'UTC')::date AS month, kind, source,
            grant_id, sum(credits) AS credits
        FROM (
            SELECT organization_id, recorded_at, kind, source, grant_id, credits FROM stepmeter.entries
            UNION ALL
            SELECT j.organization_id, j.recorded_at, 'charge', s.source, s.grant_id, -s.credits
            FROM stepmeter.journal j, stepmeter.shares(j.split, j.credits) s WHERE j.committed_at IS NULL
            UNION ALL
            SELECT g.organization_id, greatest(g.expires_at, g.created_at), 'expiry', 'grant', g.id, -stepmeter.unspent(g)
            FROM stepmeter.grants g WHERE g.expires_at <= expired_by AND NOT g.expiry_is_booked
        ) booked
        WHERE recorded_at >= since AND recorded_at < until AND (payer IS NULL OR organization_id = payer)
            AND source IS NOT NULL AND kind NOT IN ('earlier_use', 'import')
        GROUP BY 1, 2, 3, 4, 5
    )
    SELECT b.organization_id, b.month, b.kind, b.source, coalesce(price.currency, ''), sum(b.credits),
        coalesce(sum(b.credits * price.per_credit), 0)
    FROM by_grant b LEFT JOIN LATERAL (
        -- A credit's price is rounded before it is multiplied, so a spent grant's money sums to exactly 0.
        -- LIMIT makes this one look-up for each grant, where a join might read every grant ever made.
        SELECT g.currency, round(g.amount, 24) / g.credits AS per_credit
        FROM stepmeter.grants g WHERE g.id = b.grant_id LIMIT 1
    ) price ON true
    GROUP BY 1, 2, 3, 4, 5;
END $$;

-- The totals of the last month before `end_month` that has any. Those of grants sum to the grants' balance.
CREATE OR REPLACE FUNCTION stepmeter.latest_totals(payer text, end_month date)
RETURNS SETOF stepmeter.month_totals LANGUAGE sql STABLE SET enable_seqscan = off AS $$
    SELECT * FROM stepmeter.month_totals t WHERE t.organization_id = payer AND t.month = (
        SELECT max(month) FROM stepmeter.month_totals WHERE organization_id = payer AND month < end_month)
$$;

-- A month's credits and money by kind of entry. Whatever happened to grants before it is its opening balance.
-- The last closed month with any totals gives the balance, and the open months since then are summed as they stand.
CREATE OR REPLACE FUNCTION stepmeter.statement_lines(payer text, wanted date)
RETURNS TABLE (kind text, source text, currency text, credits numeric, money numeric)
LANGUAGE sql STABLE SET enable_seqscan = off SET jit = off AS $$
    SELECT CASE WHEN month < wanted THEN 'opening' ELSE kind END, source, currency, sum(credits), sum(money)
    FROM stepmeter.books, CAST(wanted + interval '1 month' AS date) end_month, LATERAL (
        SELECT * FROM stepmeter.latest_totals(payer, least(open_month, end_month))
        UNION ALL SELECT * FROM stepmeter.month_totals
            WHERE organization_id = payer AND month >= open_month AND month < end_month
        UNION ALL SELECT * FROM stepmeter.sum_entries(nullif(payer, ''), open_month, end_month, stepmeter.now())
    ) lines
    WHERE month = wanted OR source = 'grant' GROUP BY 1, 2, 3
$$;

-- Closes the first open month if it is before `end_month`, and returns whether it did. A month stays open while
-- an opening balance or an expiry is still to be booked in it, or while someone else is closing it or deleting an
-- organization. The caller has waited for the month's last charges.
CREATE OR REPLACE FUNCTION stepmeter.close_month(end_month date) RETURNS boolean
LANGUAGE plpgsql SET jit = off AS $$
DECLARE
    closing date;
    following date;
BEGIN
    SELECT b.open_month, b.open_month + interval '1 month' INTO closing, following
    FROM stepmeter.books b FOR UPDATE SKIP LOCKED;
    IF NOT FOUND OR closing >= end_month
        OR EXISTS (SELECT FROM stepmeter.organizations WHERE NOT books_are_open)
        OR EXISTS (
            SELECT FROM stepmeter.grants
            WHERE expires_at < following::timestamp AT TIME ZONE 'UTC' AND NOT expiry_is_booked)
    THEN
        RETURN false;
    END IF;
    WITH sums AS MATERIALIZED (SELECT * FROM stepmeter.sum_entries(NULL, closing, following))
    INSERT INTO stepmeter.month_totals AS t
    SELECT organization_id, closing, kind, source, currency, sum(credits), sum(money)
    FROM (
        SELECT organization_id, kind, source, currency, credits, money FROM sums
        UNION ALL SELECT '', kind, source, currency, credits, money FROM sums
        UNION ALL SELECT payer, 'opening', source, currency, credits, money
        FROM (SELECT organization_id FROM sums UNION SELECT '') active (payer), stepmeter.latest_totals(payer, closing)
        WHERE source = 'grant'
    ) lines
    GROUP BY organization_id, kind, source, currency
    ON CONFLICT (organization_id, month, kind, source, currency)
    DO UPDATE SET credits = t.credits + excluded.credits, money = t.money + excluded.money;
    UPDATE stepmeter.books SET open_month = following;
    RETURN true;
END $$;
