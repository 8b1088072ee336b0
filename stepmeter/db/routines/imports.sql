-- Brings an organization in line with a row of an import. `given` is a `transfer.rows.ImportRow` as JSON, in which
-- a figure is missing if the file has no column for it. `imported_credits.sql` sets the figures themselves.

-- The organization with the plan and the limit that a row gives it. Nothing is written.
CREATE OR REPLACE FUNCTION stepmeter.with_imported_plan(
    organization stepmeter.organizations, given jsonb, rules jsonb, is_subscriber boolean
) RETURNS stepmeter.organizations LANGUAGE plpgsql STABLE AS $$
DECLARE
    is_same_plan boolean := organization.plan = given ->> 'plan';
    terms jsonb := rules -> 'plans' -> (given ->> 'plan');
BEGIN
    IF NOT is_subscriber THEN
        organization.plan := given ->> 'plan';
        organization.per_seat := coalesce((terms ->> 'per_seat')::boolean, false);
    ELSIF NOT is_same_plan AND (given ->> 'plan', organization.quota_type) <> ('custom', 'paid') THEN
        RETURN organization;
    END IF;
    IF given ? 'credit_limit' THEN
        organization.custom_limit := true;
        organization.credit_limit := given ->> 'credit_limit';
    ELSIF given ? 'limit_for_seats' AND NOT is_subscriber THEN
        -- Seats count only under a subscription. This limit stands in for them until its first event comes.
        organization.custom_limit := true;
        organization.credit_limit := given ->> 'limit_for_seats';
    ELSIF (given ->> 'sets_limit')::boolean OR NOT is_same_plan THEN
        organization.custom_limit := false;
    END IF;
    organization.credit_limit := stepmeter.limit_of(organization, rules);
    RETURN organization;
END $$;

-- An organization without a subscription, with its months counted as a row says. Nothing is written.
CREATE OR REPLACE FUNCTION stepmeter.with_imported_cycle(
    organization stepmeter.organizations, given jsonb, moment timestamptz
) RETURNS stepmeter.organizations LANGUAGE plpgsql STABLE AS $$
DECLARE
    starts_at timestamptz := given ->> 'period_start';
    ends_at timestamptz := given ->> 'period_end';
    own stepmeter.period_bounds := stepmeter.period_at(organization, coalesce(starts_at, moment));
    is_overdue boolean := given ->> 'overdue';
BEGIN
    IF own.quota_type = given ->> 'quota_type' AND own.window_start = coalesce(starts_at, own.window_start)
        AND own.ends_at = coalesce(ends_at, own.ends_at)
    THEN
        IF own.quota_type = 'paid' AND is_overdue IS NOT NULL THEN
            organization.paid_through := CASE WHEN is_overdue THEN own.ends_at END;
        END IF;
        RETURN organization;
    END IF;
    organization.quota_type := given ->> 'quota_type';
    organization.anchor := coalesce((given ->> 'anchor')::timestamptz, moment);
    organization.opens_at := coalesce(starts_at, moment);
    organization.paid_through := CASE WHEN organization.quota_type = 'trial' OR is_overdue THEN ends_at END;
    organization.reset_window := NULL;
    organization.reset_at := NULL;
    RETURN organization;
END $$;

-- Locks a row's organization and returns it. One that does not exist yet is made first.
CREATE OR REPLACE FUNCTION stepmeter.lock_imported(
    given jsonb, moment timestamptz, OUT organization stepmeter.organizations, OUT is_new boolean
) LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO stepmeter.organizations (id, quota_type, plan, credit_limit, anchor, opens_at, created_at)
    VALUES (given ->> 'id', given ->> 'quota_type', given ->> 'plan', 0, moment, moment, moment)
    ON CONFLICT (id) DO NOTHING;
    is_new := FOUND;
    SELECT * INTO STRICT organization FROM stepmeter.organizations o WHERE o.id = given ->> 'id' FOR NO KEY UPDATE;
    IF NOT is_new THEN
        PERFORM stepmeter.catch_up_books(organization.id, moment);
        organization := stepmeter.roll_over(organization.id, moment);
    END IF;
END $$;

-- Writes a row's plan, limits, cycle, name and Stripe customer, and returns the organization as it is then.
CREATE OR REPLACE FUNCTION stepmeter.save_imported(
    earlier stepmeter.organizations, given jsonb, rules jsonb, is_subscriber boolean, moment timestamptz
) RETURNS stepmeter.organizations LANGUAGE plpgsql AS $$
DECLARE
    due stepmeter.organizations := stepmeter.with_imported_plan(earlier, given, rules, is_subscriber);
BEGIN
    IF NOT is_subscriber THEN
        due := stepmeter.with_imported_cycle(due, given, moment);
    END IF;
    UPDATE stepmeter.organizations o SET quota_type = due.quota_type, plan = due.plan,
        credit_limit = due.credit_limit, custom_limit = due.custom_limit, per_seat = due.per_seat, anchor = due.anchor,
        opens_at = due.opens_at, paid_through = due.paid_through, reset_window = due.reset_window,
        reset_at = due.reset_at, name = coalesce(given ->> 'name', o.name),
        stripe_customer_id = coalesce(given ->> 'stripe_customer_id', o.stripe_customer_id),
        -- The customer may have lowered it since the export, so a file never raises it.
        overage_limit = least(o.overage_limit, (given ->> 'overage_limit')::bigint),
        -- The months that an overdue organization pays for later roll over, although they ended before the import.
        rollover_since = least(
            o.rollover_since, CASE WHEN given @> '{"overdue": true}' THEN (given ->> 'period_start')::timestamptz END),
        -- As after an observed charge, usage of this time is not owed even if it is handed in after the switch.
        observed_until = CASE WHEN stepmeter.is_observed(due.plan, rules) THEN '9999-01-01Z' ELSE o.observed_until END
    WHERE o.id = earlier.id;
    IF earlier.stripe_customer_id <> given ->> 'stripe_customer_id' THEN
        -- What the former customer pays for must find its owner again.
        UPDATE stepmeter.stripe_subjects s SET is_stale = true, is_waiting = true
        WHERE s.organization_id = earlier.id AND s.customer_id = earlier.stripe_customer_id;
    END IF;
    RETURN stepmeter.roll_over(earlier.id, moment, rules);
END $$;

-- The period that a row speaks of. That is the present one, unless a new one has begun since the export, or Stripe
-- has the organization on another kind of plan. The figures then go to a period that is not in force.
CREATE OR REPLACE FUNCTION stepmeter.imported_period(
    organization stepmeter.organizations, given jsonb, within timestamptz, moment timestamptz
) RETURNS stepmeter.periods LANGUAGE plpgsql AS $$
DECLARE
    bounds stepmeter.period_bounds := stepmeter.period_at(organization, moment);
BEGIN
    IF bounds.quota_type <> given ->> 'quota_type' OR bounds.window_start > within THEN
        bounds.quota_type := given ->> 'quota_type';
        bounds.starts_at := coalesce((given ->> 'period_start')::timestamptz, date_trunc('day', moment, 'UTC'));
        bounds.ends_at := coalesce((given ->> 'period_end')::timestamptz, bounds.starts_at + interval '1 month');
    END IF;
    RETURN stepmeter.period_of_step(organization, to_jsonb(bounds), moment, moment);
END $$;

-- The moment before which a row's `extra_credits` include every pack. It is never before that of an earlier import,
-- since the packs that were passed over or revoked then are not granted later.
CREATE OR REPLACE FUNCTION stepmeter.packs_counted_until(given jsonb, moment timestamptz) RETURNS timestamptz
LANGUAGE sql STABLE AS $$
    SELECT greatest(
        least((given ->> 'packs_counted_until')::timestamptz, moment),
        (SELECT i.packs_counted_until FROM stepmeter.imports i WHERE i.organization_id = given ->> 'id'))
$$;

-- Stores what Stripe's later events must leave standing. `db.imports.LastImport` explains the columns.
CREATE OR REPLACE FUNCTION stepmeter.remember_import(
    organization stepmeter.organizations, given jsonb, stripe_plan text, period stepmeter.periods,
    within timestamptz, moment timestamptz
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    is_same_plan boolean := organization.plan = given ->> 'plan';
BEGIN
    INSERT INTO stepmeter.imports AS i
    SELECT organization.id, moment,
        -- A plan that the operator has laid over a subscription is not the one that Stripe will name.
        CASE WHEN NOT (is_same_plan AND coalesce(stripe_plan <> organization.plan, false))
            THEN nullif(given ->> 'plan', 'custom') END,
        CASE WHEN (given ->> 'sets_limit')::boolean THEN (given ->> 'credit_limit')::bigint
            WHEN is_same_plan AND organization.custom_limit AND NOT given ? 'limit_for_seats'
                THEN organization.credit_limit END,
        period.quota_type, period.starts_at, within,
        -- A period that awaits its renewal has not rolled over yet, so it counts as imported before its end.
        CASE WHEN given ? 'used' THEN least(moment, CASE WHEN given @> '{"overdue": true}' THEN within END) END,
        CASE WHEN given ? 'extra_credits' THEN stepmeter.packs_counted_until(given, moment) END,
        (given ->> 'lowest_limit')::bigint
    ON CONFLICT (organization_id) DO UPDATE SET imported_at = moment, plan = excluded.plan,
        credit_limit = excluded.credit_limit, quota_type = coalesce(excluded.quota_type, i.quota_type),
        period_start = coalesce(excluded.period_start, i.period_start),
        within_period = coalesce(excluded.within_period, i.within_period),
        used_set_at = coalesce(excluded.used_set_at, i.used_set_at),
        packs_counted_until = coalesce(excluded.packs_counted_until, i.packs_counted_until),
        lowest_limit = CASE WHEN given ? 'used' OR excluded.period_start <> i.period_start
            THEN excluded.lowest_limit ELSE i.lowest_limit END;
END $$;

-- Imports one row. `used_before` is what the allowance had used until then, `extra` is the change in its extra
-- credits, and `is_present` says whether the row speaks of the present period.
CREATE OR REPLACE FUNCTION stepmeter.import_organization(
    given jsonb, rules jsonb,
    OUT is_new boolean, OUT used_before bigint, OUT extra bigint, OUT is_present boolean, OUT former_customer text,
    OUT packs_counted_until timestamptz
) LANGUAGE plpgsql SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    locked record := stepmeter.lock_imported(given, stepmeter.now());
    moment timestamptz := stepmeter.now();
    earlier stepmeter.organizations := locked.organization;
    former stepmeter.periods := stepmeter.period_row(earlier.id, stepmeter.period_at(earlier, moment));
    stripe_plan text := (
        SELECT e.entitlement ->> 'plan' FROM stepmeter.stripe_entitlements e WHERE e.organization_id = earlier.id);
    -- Stripe decides a subscriber's plan and periods, as it would if its events came after the import.
    is_subscriber boolean := earlier.stripe_subscription_id IS NOT NULL
        OR (stripe_plan IS NOT NULL AND earlier.quota_type = 'free');
    organization stepmeter.organizations := stepmeter.save_imported(earlier, given, rules, is_subscriber, moment);
    present stepmeter.period_bounds := stepmeter.period_at(organization, moment);
    within timestamptz;
    period stepmeter.periods;
BEGIN
    extra := 0;
    is_new := locked.is_new;
    used_before := stepmeter.allowance_used(former);
    former_customer := nullif(earlier.stripe_customer_id, organization.stripe_customer_id);
    IF given ? 'used' OR NOT is_subscriber THEN
        within := least(moment, (given ->> 'last_day')::timestamptz);
        period := stepmeter.imported_period(organization, given, within, moment);
        PERFORM stepmeter.move_use(former, period, present, given, moment);
    END IF;
    is_present := period.id IS NULL OR (period.quota_type, period.starts_at) = (present.quota_type, present.starts_at);
    PERFORM stepmeter.remember_import(organization, given, stripe_plan, period, within, moment);
    IF given ? 'used' THEN
        PERFORM stepmeter.set_refills_used(period, given -> 'refills_used', moment);
        PERFORM stepmeter.set_allowance_used(period, (given ->> 'used')::bigint, moment);
        PERFORM stepmeter.set_overage_used(period, (given ->> 'overage_used')::bigint);
        -- An overdue period may have been renewed since the export, and what it has rolled over must stay.
        IF is_present OR NOT given @> '{"overdue": true}' OR NOT EXISTS (
            SELECT FROM stepmeter.rollovers r WHERE r.organization_id = organization.id AND r.period_id = period.id)
        THEN
            PERFORM stepmeter.set_rolled_over(organization, coalesce(given -> 'rolled_over', '[]'), moment);
        END IF;
        PERFORM stepmeter.restart_rollover(organization.id);
    END IF;
    IF given ? 'extra_credits' THEN
        packs_counted_until := stepmeter.packs_counted_until(given, moment);
        extra := stepmeter.set_extra_credits(organization.id, given, packs_counted_until, moment);
    END IF;
    IF is_new OR extra <> 0 OR is_present AND used_before <> (given ->> 'used')::bigint
        OR (earlier.plan, earlier.credit_limit, earlier.anchor)
            <> (organization.plan, organization.credit_limit, organization.anchor)
    THEN
        PERFORM stepmeter.record_change(organization.id, 'Imported from a file', NULL, extra);
    END IF;
END $$;

-- When a row changes the day on which the present period began, the period's use goes along to the new one.
CREATE OR REPLACE FUNCTION stepmeter.move_use(
    former stepmeter.periods, period stepmeter.periods, present stepmeter.period_bounds, given jsonb,
    moment timestamptz
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF former.id IS NULL OR (former.quota_type, former.starts_at) = (present.quota_type, present.starts_at) THEN
        RETURN;
    END IF;
    -- Otherwise the usage reports would show the earlier import's figure beside the new one.
    PERFORM stepmeter.set_allowance_used(former, NULL, moment);
    IF NOT given ? 'used' AND former.quota_type = period.quota_type THEN
        PERFORM stepmeter.set_allowance_used(period, stepmeter.allowance_used(former), moment);
    END IF;
END $$;

-- Forgets the limits that the imported period has had so far, so that it rolls over from its present one, or
-- from the file's lowest. Stripe's events from before the import may come after it, and must not make a difference.
CREATE OR REPLACE FUNCTION stepmeter.restart_rollover(payer text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE stepmeter.organizations o
    SET unrolled_period = jsonb_strip_nulls(to_jsonb(stepmeter.new_unrolled_period(o, present, NULL)))
        || '{"follows_stripe": false}'
        || CASE WHEN i.lowest_limit IS NULL THEN '{}'
            ELSE jsonb_build_object('lowest_limit', least(i.lowest_limit, nullif(o.credit_limit, -1))) END
    FROM stepmeter.imports i, stepmeter.organizations same, stepmeter.period_at(same, stepmeter.now()) present
    WHERE o.id = payer AND same.id = payer AND i.organization_id = payer
        AND (i.quota_type, i.period_start) = (present.quota_type, present.starts_at);
END $$;

-- Whether an organization was imported after a moment, and has neither been charged nor refused since.
CREATE OR REPLACE FUNCTION stepmeter.is_idle_since_import(payer text, since timestamptz) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM stepmeter.imports i WHERE i.organization_id = payer AND i.imported_at >= since
            AND NOT EXISTS (
                SELECT FROM stepmeter.journal j
                WHERE j.organization_id = payer AND j.recorded_at > i.imported_at AND j.credits > 0)
            AND NOT EXISTS (
                SELECT FROM stepmeter.entries e
                WHERE e.organization_id = payer AND e.recorded_at > i.imported_at AND e.kind = 'charge'
                    AND e.credits < 0)
            AND NOT EXISTS (
                SELECT FROM stepmeter.incidents n
                WHERE n.organization_id = payer AND n.last_at > i.imported_at));
END $$;
