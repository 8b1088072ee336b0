-- The roll-up sums the usage rows on the platform's keys, up to `roll_up.last_row_id`, in `daily_usage` and
-- `organization_usage`. In the latter, the day 9999-12-31 holds the sum since `roll_up.recent_since`.
-- `roll_up` also keeps the organizations that the sweep ranked first, and the gaps that it found in revenue.

-- The plan that an organization had at a moment; before its history begins, its first.
-- Set-returning SQL, so that it is inlined into a statement over many rows.
CREATE OR REPLACE FUNCTION stepmeter.plan_at(payer text, moment timestamptz) RETURNS TABLE (plan text)
LANGUAGE sql STABLE AS $$
    SELECT coalesce(
        (SELECT c.plan FROM stepmeter.allowance_changes c WHERE c.organization_id = payer AND c.changed_at <= moment
            ORDER BY c.changed_at DESC, c.id DESC LIMIT 1),
        (SELECT c.plan FROM stepmeter.allowance_changes c WHERE c.organization_id = payer
            ORDER BY c.changed_at, c.id LIMIT 1),
        (SELECT o.plan FROM stepmeter.organizations o WHERE o.id = payer))
$$;

-- Usage rows on the platform's keys, in the roll-up's terms.
CREATE OR REPLACE FUNCTION stepmeter.platform_usage() RETURNS TABLE (
    id bigint, day date, organization_id text, plan text, provider text, model text, feature text,
    calls integer, unpriced_calls integer, credits bigint, cost_usd numeric)
LANGUAGE sql STABLE AS $$
    SELECT u.id, (u.created_at AT TIME ZONE 'UTC')::date, u.organization_id, p.plan, u.provider, u.model,
        coalesce(CASE WHEN u.source = 'workflow' THEN u.source_id END, u.source),
        u.calls, u.unpriced_calls, u.credits, coalesce(u.cost_usd, 0)
    FROM stepmeter.usage_rows u, stepmeter.plan_at(u.organization_id, u.created_at) p
    WHERE u.provider_type = 'SYSTEM' AND NOT u.is_imported
$$;

-- Adds a range of usage rows to the roll-up; given `leaving`, takes that organization's out instead.
-- The caller holds the lock on `roll_up`.
CREATE OR REPLACE FUNCTION stepmeter.shift_roll_up(after_id bigint, last_id bigint, leaving text) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_custom_plan SET jit = off SET work_mem = '32MB' AS $$
DECLARE
    sign integer := CASE WHEN leaving IS NULL THEN 1 ELSE -1 END;
BEGIN
    WITH usage AS MATERIALIZED (
        SELECT u.*, r.estimated_calls FROM stepmeter.platform_usage() u JOIN stepmeter.usage_rows r USING (id)
        WHERE u.id > after_id AND u.id <= last_id AND (leaving IS NULL OR u.organization_id = leaving)
    ), by_label AS (
        INSERT INTO stepmeter.daily_usage AS d
        SELECT day, plan, provider, model, feature, sign * sum(calls), sign * sum(unpriced_calls),
            sign * sum(credits), sign * sum(cost_usd),
            sha256(convert_to(ARRAY[plan, provider, model, feature]::text, 'UTF8')), sign * sum(estimated_calls)
        FROM usage GROUP BY day, plan, provider, model, feature
        ON CONFLICT (day, labels_digest) DO UPDATE SET calls = d.calls + excluded.calls,
            unpriced_calls = d.unpriced_calls + excluded.unpriced_calls, credits = d.credits + excluded.credits,
            cost_usd = d.cost_usd + excluded.cost_usd, estimated_calls = d.estimated_calls + excluded.estimated_calls
    )
    INSERT INTO stepmeter.organization_usage AS o
    SELECT slot, organization_id, plan, sign * sum(calls), sign * sum(unpriced_calls), sign * sum(credits),
        sign * sum(cost_usd), sign * sum(estimated_calls)
    FROM usage, LATERAL (
        VALUES (day), (CASE WHEN day >= (SELECT recent_since FROM stepmeter.roll_up) THEN date '9999-12-31' END)
    ) slots (slot)
    WHERE slot IS NOT NULL AND leaving IS NULL GROUP BY slot, organization_id, plan
    ON CONFLICT (day, organization_id, plan) DO UPDATE SET calls = o.calls + excluded.calls,
        unpriced_calls = o.unpriced_calls + excluded.unpriced_calls, credits = o.credits + excluded.credits,
        cost_usd = o.cost_usd + excluded.cost_usd, estimated_calls = o.estimated_calls + excluded.estimated_calls;
END $$;

-- Folds in the next `slice` of usage rows up to `settled_id`, and returns whether more are left. It also moves
-- each organization's sum of recent days on to `since`, which spares the first page a row for each day.
CREATE OR REPLACE FUNCTION stepmeter.fold_usage(settled_id bigint, slice integer, since date) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    mark stepmeter.roll_up;
    last_id bigint;
BEGIN
    SELECT * INTO mark FROM stepmeter.roll_up FOR UPDATE;
    IF mark.recent_since <> since THEN
        DELETE FROM stepmeter.organization_usage WHERE day = '9999-12-31';
        INSERT INTO stepmeter.organization_usage
        SELECT '9999-12-31', organization_id, plan, sum(calls), sum(unpriced_calls), sum(credits), sum(cost_usd),
            sum(estimated_calls)
        FROM stepmeter.organization_usage WHERE day >= since GROUP BY organization_id, plan;
        UPDATE stepmeter.roll_up SET recent_since = since, ranked_at = NULL;
    END IF;
    SELECT least(min(id) + slice - 1, settled_id) INTO last_id FROM stepmeter.usage_rows WHERE id > mark.last_row_id;
    IF last_id > mark.last_row_id THEN
        PERFORM stepmeter.shift_roll_up(mark.last_row_id, last_id, NULL);
        UPDATE stepmeter.roll_up SET last_row_id = last_id;
    END IF;
    RETURN last_id < settled_id;
END $$;

-- Takes an organization out of the reports while its usage rows and history can still be read. Foreign keys
-- would not do: the roll-up sums over organizations, and a fold must not wait for an organization's lock.
CREATE OR REPLACE FUNCTION stepmeter.leave_reports() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    last_id bigint;
BEGIN
    UPDATE stepmeter.roll_up SET shortlist = array_remove(shortlist, OLD.id) RETURNING last_row_id INTO last_id;
    PERFORM stepmeter.shift_roll_up(0, last_id, OLD.id);
    DELETE FROM stepmeter.daily_usage WHERE (calls, unpriced_calls, credits, cost_usd) = (0, 0, 0, 0);
    DELETE FROM stepmeter.organization_usage WHERE organization_id = OLD.id AND day = ANY (ARRAY(
        SELECT (created_at AT TIME ZONE 'UTC')::date FROM stepmeter.usage_rows WHERE organization_id = OLD.id
        UNION SELECT '9999-12-31'));
    DELETE FROM stepmeter.runs WHERE organization_id = OLD.id;
    RETURN OLD;
END $$;

CREATE OR REPLACE TRIGGER leave_reports BEFORE DELETE ON stepmeter.organizations
FOR EACH ROW EXECUTE FUNCTION stepmeter.leave_reports();
