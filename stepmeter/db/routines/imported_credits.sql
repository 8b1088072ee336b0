-- Sets an organization's figures to those of an import. Each function books only the difference, so a second call
-- with the same figures writes nothing. The caller holds the organization's lock.

-- The credits that were charged during a period, but in another one. An import's `used` includes them: a company
-- observes its customers on the free plan, and then imports them with the periods that they really have.
CREATE OR REPLACE FUNCTION stepmeter.charged_elsewhere(period stepmeter.periods) RETURNS numeric
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT coalesce(sum(credits), 0) FROM (
            SELECT u.period_id, u.created_at AS ran_at, u.credits FROM stepmeter.usage_rows u
            WHERE u.organization_id = period.organization_id AND NOT u.is_repeated
            UNION ALL SELECT j.period_id, j.ran_at, j.credits FROM stepmeter.journal j
            WHERE j.organization_id = period.organization_id AND j.recorded_at >= period.starts_at
                AND j.committed_at IS NULL
        ) charged
        WHERE period_id <> period.id AND ran_at >= period.starts_at AND ran_at < period.ends_at);
END $$;

-- Adds to what a period has used of its allowance or of a refill, or takes from it if `change` is negative.
--
-- The sum of these changes is the period's `imported`. Above 0, it is in `used` and in usage rows. Below 0, it
-- cannot be, since the usage rows of real calls never change, so `allowance_used` subtracts it.
CREATE OR REPLACE FUNCTION stepmeter.book_import(
    period stepmeter.periods, change bigint, refill text, expires_at timestamptz, moment timestamptz
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF change = 0 THEN
        RETURN;
    END IF;
    UPDATE stepmeter.periods p SET imported = p.imported + change,
        used = p.used - greatest(p.imported, 0) + greatest(p.imported + change, 0),
        from_refills = p.from_refills + CASE WHEN refill IS NULL THEN 0 ELSE change END
    WHERE p.organization_id = period.organization_id AND p.id = period.id RETURNING * INTO period;
    INSERT INTO stepmeter.entries (organization_id, recorded_at, kind, period_id, source, refill, expires_at, credits)
    VALUES (
        period.organization_id, moment, 'import', period.id,
        CASE WHEN refill IS NULL THEN 'allowance' ELSE 'refill' END, refill, expires_at, -change);
    DELETE FROM stepmeter.usage_rows u WHERE u.organization_id = period.organization_id
        AND u.created_at = period.starts_at AND u.period_id = period.id AND u.is_imported;
    INSERT INTO stepmeter.usage_rows (
        created_at, organization_id, period_id, provider, model, model_type, provider_type, credential_source,
        source, calls, unpriced_calls, cost_usd, credits, is_imported, is_repeated)
    SELECT period.starts_at, period.organization_id, period.id, 'import', 'earlier-use', 'other', 'SYSTEM', 'SYSTEM',
        'import', 1, 0, 0, part.credits, true, part.is_repeated
    FROM least(period.imported, stepmeter.charged_elsewhere(period)) repeated,
        LATERAL (VALUES (period.imported - repeated, false), (repeated, true)) part (credits, is_repeated)
    WHERE part.credits > 0;
END $$;

-- Sets what a period has used of its allowance, its steps so far included. NULL takes back what imports have set.
CREATE OR REPLACE FUNCTION stepmeter.set_allowance_used(period stepmeter.periods, wanted bigint, moment timestamptz)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    change bigint;
BEGIN
    -- As with observed calls, a threshold that imported use has reached sends no alert.
    UPDATE stepmeter.periods p SET observed_up_to = coalesce(wanted, 0)
    WHERE p.organization_id = period.organization_id AND p.id = period.id RETURNING * INTO period;
    change := coalesce(
        -- What has rolled over from a period that has ended is no use of it.
        wanted + period.rolled - stepmeter.allowance_used(period),
        (SELECT sum(e.credits) FROM stepmeter.entries e
            WHERE e.organization_id = period.organization_id AND e.period_id = period.id AND e.kind = 'import'
                AND e.source = 'allowance'),
        0);
    PERFORM stepmeter.book_import(period, change, NULL, NULL, moment);
END $$;

-- Sets what a period has used of its overage, but never below what is to be invoiced here. NULL leaves it alone.
CREATE OR REPLACE FUNCTION stepmeter.set_overage_used(period stepmeter.periods, wanted bigint) RETURNS void
LANGUAGE sql STRICT AS $$
    UPDATE stepmeter.periods p SET imported_overage = greatest(wanted - p.overage, 0)
    WHERE p.organization_id = period.organization_id AND p.id = period.id
$$;

-- What the refills have paid, as an export lists it. Each has one sum for its present day, week or month, and one
-- for the period's earlier ones, which count towards its `monthly_cap`.
CREATE OR REPLACE FUNCTION stepmeter.refills_used(period stepmeter.periods, moment timestamptz) RETURNS jsonb
LANGUAGE plpgsql STABLE SET TimeZone = 'UTC' AS $$
BEGIN
    RETURN (
        SELECT coalesce(jsonb_agg(paid ORDER BY refill, expires_at), '[]') FROM (
            SELECT r.refill, sum(r.credits) AS credits, max(r.expires_at) AS expires_at
            FROM stepmeter.refill_spending r
            WHERE r.organization_id = period.organization_id AND r.credits > 0
                AND (r.period_id = period.id OR r.expires_at > moment AND r.refill NOT LIKE 'month%')
            GROUP BY r.refill, r.expires_at > moment) paid);
END $$;

-- Sets what the refills have paid in a period, from a list like that of `refills_used`. NULL leaves them alone.
CREATE OR REPLACE FUNCTION stepmeter.set_refills_used(period stepmeter.periods, wanted jsonb, moment timestamptz)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    slot record;
BEGIN
    FOR slot IN
        SELECT refill, expires_at, sum(credits)::bigint AS change FROM (
            SELECT w.refill, w.expires_at, w.credits FROM jsonb_populate_recordset(NULL::stepmeter.source, wanted) w
            UNION ALL SELECT r.refill, r.expires_at, -r.credits FROM stepmeter.refill_spending r
            WHERE r.organization_id = period.organization_id AND r.period_id = period.id
        ) both_sides
        WHERE stepmeter.lots_differ(wanted, stepmeter.refills_used(period, moment))
        GROUP BY refill, expires_at
    LOOP
        INSERT INTO stepmeter.refill_spending AS r (organization_id, period_id, refill, expires_at, credits)
        VALUES (period.organization_id, period.id, slot.refill, slot.expires_at, greatest(slot.change, 0))
        ON CONFLICT (organization_id, period_id, refill, expires_at) DO UPDATE SET credits = r.credits + slot.change;
        PERFORM stepmeter.book_import(period, slot.change, slot.refill, slot.expires_at, moment);
    END LOOP;
END $$;

-- Whether two lists of credits differ, however their times are written. It is NULL if the first is.
CREATE OR REPLACE FUNCTION stepmeter.lots_differ(one jsonb, other jsonb) RETURNS boolean LANGUAGE sql STABLE STRICT AS $$
    SELECT ARRAY(SELECT (refill, credits, expires_at) FROM jsonb_populate_recordset(NULL::stepmeter.source, one))
        <> ARRAY(SELECT (refill, credits, expires_at) FROM jsonb_populate_recordset(NULL::stepmeter.source, other))
$$;

-- Replaces an organization's rolled credits with a list of lots, the oldest first. A lot needs a period to have come
-- from, so the last one is given to last month, the one before it to the month before, and so on.
CREATE OR REPLACE FUNCTION stepmeter.set_rolled_over(
    organization stepmeter.organizations, wanted jsonb, moment timestamptz
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    present stepmeter.period_bounds := stepmeter.period_at(organization, moment);
    period stepmeter.periods := stepmeter.period_row(organization.id, present);
    month tstzrange := tstzrange(present.window_start, present.ends_at);
BEGIN
    IF NOT stepmeter.lots_differ(wanted, to_jsonb(stepmeter.rollover_sources(organization, period, moment))) THEN
        RETURN;
    END IF;
    UPDATE stepmeter.rollovers r SET forfeited = r.credits - r.spent WHERE r.organization_id = organization.id;
    FOR n IN REVERSE jsonb_array_length(wanted) - 1 .. 0 LOOP
        month := stepmeter.monthly_window(organization.anchor, lower(month) - interval '1 microsecond');
        INSERT INTO stepmeter.periods AS p (organization_id, quota_type, starts_at, ends_at, rolled)
        VALUES (organization.id, present.quota_type, lower(month), upper(month), (wanted -> n ->> 'credits')::bigint)
        ON CONFLICT (organization_id, quota_type, starts_at) DO UPDATE SET rolled = p.rolled + excluded.rolled
        RETURNING * INTO period;
        INSERT INTO stepmeter.rollovers VALUES (
            organization.id, period.id, period.quota_type, period.starts_at, period.starts_at, period.ends_at,
            (wanted -> n ->> 'expires_at')::timestamptz, period.rolled, 0, 0, false)
        ON CONFLICT (organization_id, period_id) DO UPDATE
        SET credits = excluded.credits, expires_at = excluded.expires_at, is_unpaid = false;
    END LOOP;
END $$;

-- Sets an organization's extra credits, and returns by how many they changed. Grants with the same terms count as
-- one sum. Those for some models only are no part of `extra_credits`, so they stay unless the row has `grants`.
-- The packs that were paid for too late for the row to have counted them stay as well.
CREATE OR REPLACE FUNCTION stepmeter.set_extra_credits(
    payer text, given jsonb, packs_counted_until timestamptz, moment timestamptz
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    later_packs bigint[] := ARRAY(
        SELECT s.grant_id FROM stepmeter.revenue r JOIN stepmeter.stripe_subjects s ON s.id = r.subject_id
        WHERE r.organization_id = payer AND r.kind = 'pack' AND s.grant_id IS NOT NULL
            AND r.starts_at >= packs_counted_until);
    terms record;
    total bigint := 0;
BEGIN
    FOR terms IN
        -- The organization's own grants have place 0, and give way if they hold more than the row has on their terms.
        -- Otherwise they stand for the first of the row's, and the others are added in the row's order.
        SELECT expires_at, models, first, CASE WHEN place = 0 THEN least(sum(credits) OVER same_terms, 0)
            ELSE greatest(least(sum(credits) OVER (same_terms ORDER BY place), credits), 0) END::bigint AS change
        FROM (
            SELECT g.expires_at, g.models, g.first, -sum(stepmeter.unspent(g)) AS credits, 0 AS place
            FROM stepmeter.grants g
            WHERE g.organization_id = payer AND (g.models IS NULL OR given ? 'grants') AND g.id <> ALL (later_packs)
            GROUP BY g.expires_at, g.models, g.first
            UNION ALL SELECT w.expires_at, w.models, w.first, w.credits, w.ordinality
            FROM jsonb_populate_recordset(NULL::stepmeter.grants, given -> 'grants') WITH ORDINALITY w
            UNION ALL SELECT NULL, NULL, false, (given ->> 'extra_credits')::bigint, NULL
        ) both_sides
        WHERE expires_at IS NULL OR expires_at > moment
        WINDOW same_terms AS (PARTITION BY expires_at, models, first) ORDER BY place NULLS LAST
    LOOP
        total := total + terms.change;
        IF terms.change > 0 THEN
            INSERT INTO stepmeter.grants (
                organization_id, idempotency_key, reason, credits, expires_at, models, first, created_at)
            VALUES (
                payer, 'import:' || gen_random_uuid(), 'Imported', terms.change, terms.expires_at, terms.models,
                terms.first, moment);
            UPDATE stepmeter.organizations o SET has_first_grants = true WHERE o.id = payer AND terms.first;
        ELSIF terms.change < 0 THEN
            -- The newest grants give way first.
            UPDATE stepmeter.grants g SET revoked = g.revoked + least(stepmeter.unspent(g), -terms.change - lot.newer)
            FROM (
                SELECT l.id, sum(stepmeter.unspent(l)) OVER (ORDER BY l.id DESC) - stepmeter.unspent(l) AS newer
                FROM stepmeter.grants l
                WHERE l.organization_id = payer AND stepmeter.unspent(l) > 0 AND l.id <> ALL (later_packs)
                    AND (l.expires_at, l.models, l.first) IS NOT DISTINCT FROM (terms.expires_at, terms.models, terms.first)
            ) lot
            WHERE g.id = lot.id AND lot.newer < -terms.change;
        END IF;
    END LOOP;
    RETURN total;
END $$;
