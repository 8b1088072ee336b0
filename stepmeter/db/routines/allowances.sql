-- The monthly window, counted from the anchor in UTC, that holds a moment.
-- Each bound is the anchor plus whole months, so 31 January leads to 28 February and then 31 March.
CREATE OR REPLACE FUNCTION stepmeter.monthly_window(anchor timestamptz, moment timestamptz) RETURNS tstzrange
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    origin timestamp := anchor AT TIME ZONE 'UTC';
    target timestamp := moment AT TIME ZONE 'UTC';
    months integer := 12 * (date_part('year', target) - date_part('year', origin))
        + date_part('month', target) - date_part('month', origin);
BEGIN
    IF origin + make_interval(months => months) > target THEN
        months := months - 1;
    END IF;
    RETURN tstzrange(
        (origin + make_interval(months => months)) AT TIME ZONE 'UTC',
        (origin + make_interval(months => months + 1)) AT TIME ZONE 'UTC');
END $$;

-- The period in force at a moment: never before the allowance opened, never beyond what is paid for.
CREATE OR REPLACE FUNCTION stepmeter.period_at(organization stepmeter.organizations, moment timestamptz)
RETURNS stepmeter.period_bounds LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    span tstzrange;
    period stepmeter.period_bounds;
BEGIN
    period.quota_type := organization.quota_type;
    IF organization.quota_type = 'trial' THEN
        period.window_start := organization.anchor;
        period.ends_at := coalesce(
            organization.paid_through,
            upper(stepmeter.monthly_window(organization.anchor, organization.anchor)));
    ELSE
        span := stepmeter.monthly_window(organization.anchor, greatest(
            organization.opens_at, least(moment, organization.paid_through - interval '1 microsecond')));
        period.window_start := lower(span);
        period.ends_at := upper(span);
    END IF;
    period.starts_at := CASE WHEN organization.reset_window = period.window_start
        THEN organization.reset_at ELSE period.window_start END;
    RETURN period;
END $$;

-- The monthly limit. It follows the plan in the settings, unless it was set by hand or the plan is gone.
CREATE OR REPLACE FUNCTION stepmeter.limit_of(organization stepmeter.organizations, rules jsonb) RETURNS bigint
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE
        WHEN organization.custom_limit OR rules -> 'plans' -> organization.plan ->> 'credits' IS NULL
            THEN organization.credit_limit
        WHEN organization.seats <> 1 AND organization.stripe_subscription_id IS NOT NULL
            AND (rules -> 'plans' -> organization.plan ->> 'credits')::bigint <> -1
            AND coalesce((rules -> 'plans' -> organization.plan ->> 'per_seat')::boolean, organization.per_seat)
            THEN least((rules -> 'plans' -> organization.plan ->> 'credits')::numeric * organization.seats, 1e15)::bigint
        ELSE (rules -> 'plans' -> organization.plan ->> 'credits')::bigint
    END
$$;

-- Extra credits that can still be spent. Only releases 0.1 and 0.2 ask this.
CREATE OR REPLACE FUNCTION stepmeter.extra_remaining(organization_id text, moment timestamptz) RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- No grant with `models` pays for the model ''.
    RETURN stepmeter.credits_in(stepmeter.grant_sources(organization_id, true, '', NULL, moment)
        || stepmeter.grant_sources(organization_id, false, '', NULL, moment));
END $$;

-- Writes the allowance as it now stands into its history.
CREATE OR REPLACE FUNCTION stepmeter.record_change(organization_id text, cause text, reference text, extra_credits bigint)
RETURNS void LANGUAGE sql AS $$
    INSERT INTO stepmeter.allowance_changes (
        organization_id, changed_at, cause, reference, quota_type, plan, credit_limit, period_start,
        extra_credits)
    SELECT o.id, stepmeter.now(), cause, reference, o.quota_type, o.plan, o.credit_limit,
        (stepmeter.period_at(o, stepmeter.now())).starts_at, extra_credits
    FROM stepmeter.organizations o
    WHERE o.id = record_change.organization_id
$$;

-- Puts an organization never seen before on the free plan.
CREATE OR REPLACE FUNCTION stepmeter.create_on_first_call(organization_id text, rules jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    moment timestamptz := stepmeter.now();
BEGIN
    INSERT INTO stepmeter.organizations (id, quota_type, plan, credit_limit, anchor, opens_at, created_at)
    VALUES (organization_id, 'free', 'free', (rules #>> '{plans,free,credits}')::bigint, moment, moment, moment)
    ON CONFLICT DO NOTHING;
    IF FOUND THEN
        PERFORM stepmeter.record_change(organization_id, 'Created at its first call', NULL, 0);
        IF rules #> '{plans,free}' ? 'rollover' THEN
            PERFORM stepmeter.roll_over(organization_id, moment, rules);
        END IF;
    END IF;
END $$;
