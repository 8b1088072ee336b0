-- What an organization can spend. Everything that needs a balance asks `sources`, or `balance`, which sums it up.

-- The credits that count against a period's limit. They include what no source covered, and what has rolled over.
CREATE OR REPLACE FUNCTION stepmeter.allowance_used(period stepmeter.periods) RETURNS bigint
LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(
        period.used + period.pending - period.refunded + period.replaced + least(period.imported, 0)
            - period.extra - period.overage - period.from_refills - period.from_rollover - period.borrowed
            + period.lent + period.rolled,
        0)
$$;

-- The credits that count against a period's limit on overage.
CREATE OR REPLACE FUNCTION stepmeter.overage_used(period stepmeter.periods) RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(period.overage + period.imported_overage, 0)
$$;

-- A grant's unspent credits. Stripe can take back more than that, so they stop at 0.
CREATE OR REPLACE FUNCTION stepmeter.unspent(lot stepmeter.grants) RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
    SELECT greatest(lot.credits - lot.spent - lot.revoked, 0)
$$;

-- A period's counters. If nothing has been charged in it, only its owner and its bounds are set.
CREATE OR REPLACE FUNCTION stepmeter.period_row(payer text, bounds stepmeter.period_bounds)
RETURNS stepmeter.periods LANGUAGE plpgsql STABLE AS $$
DECLARE
    period stepmeter.periods;
BEGIN
    SELECT * INTO period FROM stepmeter.periods p
    WHERE p.organization_id = payer AND p.quota_type = bounds.quota_type AND p.starts_at = bounds.starts_at;
    IF NOT FOUND THEN
        period.organization_id := payer;
        period.quota_type := bounds.quota_type;
        period.starts_at := bounds.starts_at;
    END IF;
    period.ends_at := bounds.ends_at;
    RETURN period;
END $$;

-- The credits in a list of sources, or NULL if one of them is unlimited.
CREATE OR REPLACE FUNCTION stepmeter.credits_in(sources stepmeter.source[]) RETURNS numeric
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    total numeric := 0;
BEGIN
    FOR n IN 1 .. cardinality(sources) LOOP
        total := total + (sources[n]).credits;
    END LOOP;
    RETURN total;
END $$;

CREATE OR REPLACE FUNCTION stepmeter.allowance_source(period stepmeter.periods, ceiling bigint)
RETURNS stepmeter.source LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    allowance stepmeter.source;
BEGIN
    allowance.source := 'allowance';
    allowance.expires_at := CASE WHEN period.quota_type <> 'trial' THEN period.ends_at END;
    IF ceiling = -1 THEN
        allowance.is_unlimited := true;
    ELSE
        allowance.credits := greatest(ceiling - stepmeter.allowance_used(period), 0);
    END IF;
    RETURN allowance;
END $$;

-- The grants that can pay for a model at a moment, the soonest to expire first, until they hold `wanted` credits.
-- `is_first` chooses between the grants that are spent before everything else, and the others.
-- The query is worded as the index `grants_to_spend` is, so it reads no spent or expired grant, and stops early.
CREATE OR REPLACE FUNCTION stepmeter.grant_sources(
    payer text, is_first boolean, model text, wanted numeric, moment timestamptz
) RETURNS stepmeter.source[] LANGUAGE plpgsql STABLE SET enable_sort = off AS $$
DECLARE
    listed stepmeter.source[] := '{}';
    lot stepmeter.source;
BEGIN
    lot.source := 'grant';
    FOR lot.grant_id, lot.credits, lot.expires_at, lot.models IN
        SELECT g.id, stepmeter.unspent(g), g.expires_at, g.models FROM stepmeter.grants g
        WHERE g.organization_id = payer AND g.first = is_first AND g.spent + g.revoked < g.credits
            AND coalesce(g.expires_at, 'infinity') > moment
        ORDER BY coalesce(g.expires_at, 'infinity'), g.id
    LOOP
        CONTINUE WHEN model IS NOT NULL AND NOT stepmeter.model_matches(lot.models, model);
        listed := listed || lot;
        wanted := wanted - lot.credits;
        EXIT WHEN wanted <= 0;
    END LOOP;
    RETURN listed;
END $$;

-- The sources that can pay for a call at a moment, in the order in which they are spent, with what is left of each.
--
-- `ceiling` is the period's limit, `overage` the terms from `overage_terms`, and `model` is "provider:model".
-- The list ends soon after it holds `wanted` credits, so a step that a plain allowance covers reads no table here.
-- With NULL for `model` and `wanted`, it has every source. `present` is given for a late step on a plan with rollover.
CREATE OR REPLACE FUNCTION stepmeter.sources(
    organization stepmeter.organizations, period stepmeter.periods, ceiling bigint, overage jsonb, model text,
    wanted bigint, rules jsonb, moment timestamptz, present stepmeter.periods DEFAULT NULL
) RETURNS stepmeter.source[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    listed stepmeter.source[] := ARRAY[stepmeter.allowance_source(period, ceiling)];
    refills jsonb := rules -> 'plans' -> organization.plan -> 'refills';
    debt stepmeter.source;
BEGIN
    -- These come before the allowance, so each is put in front. An unlimited allowance pays for everything.
    IF ceiling <> -1 AND wanted IS DISTINCT FROM 0
        AND (organization.rollover IS NOT NULL OR refills IS NOT NULL OR organization.has_first_grants)
    THEN
        IF present.id IS NOT NULL THEN
            listed := stepmeter.late_sources(organization, period, ceiling, present, rules, moment);
        ELSIF organization.rollover IS NOT NULL THEN
            listed := stepmeter.rollover_sources(organization, period, moment) || listed;
        END IF;
        IF refills IS NOT NULL THEN
            listed := stepmeter.refill_sources(period, refills, model, moment) || listed;
        END IF;
        IF organization.has_first_grants THEN
            listed := stepmeter.grant_sources(organization.id, true, model, wanted, moment) || listed;
        END IF;
    END IF;
    IF wanted IS NOT NULL AND coalesce(stepmeter.credits_in(listed) >= wanted, true) THEN
        RETURN listed;
    END IF;
    IF ceiling = -1 AND organization.has_first_grants THEN
        listed := listed || stepmeter.grant_sources(organization.id, true, model, NULL, moment);
    END IF;
    listed := listed
        || stepmeter.grant_sources(organization.id, false, model, wanted - stepmeter.credits_in(listed), moment);

    debt.source := 'overage';
    debt.credits := (overage ->> 'limit')::bigint - stepmeter.overage_used(period);
    debt.expires_at := period.ends_at;
    RETURN CASE WHEN debt.credits > 0 THEN listed || debt ELSE listed END;
END $$;

-- An organization's present period: its limit, what it has used, and what is left.
CREATE OR REPLACE FUNCTION stepmeter.balance(
    organization stepmeter.organizations, rules jsonb, moment timestamptz,
    OUT credit_limit bigint, OUT starts_at timestamptz, OUT ends_at timestamptz, OUT window_start timestamptz,
    OUT used bigint, OUT pending bigint, OUT refunded bigint, OUT allowance_used bigint, OUT extra_used bigint,
    OUT overage_used bigint, OUT remaining bigint, OUT extra_remaining bigint, OUT overage_remaining bigint,
    OUT sources stepmeter.source[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    bounds stepmeter.period_bounds := stepmeter.period_at(organization, moment);
    period stepmeter.periods := stepmeter.period_row(organization.id, bounds);
    overage jsonb := stepmeter.overage_terms(organization, bounds.ends_at, rules, moment);
    one stepmeter.source;
BEGIN
    credit_limit := stepmeter.limit_of(organization, rules);
    starts_at := bounds.starts_at;
    ends_at := bounds.ends_at;
    window_start := bounds.window_start;
    used := coalesce(period.used + period.pending - period.refunded + least(period.imported, 0), 0);
    pending := coalesce(period.pending, 0);
    refunded := coalesce(period.refunded, 0);
    allowance_used := stepmeter.allowance_used(period);
    extra_used := coalesce(period.extra - period.replaced_extra, 0);
    overage_used := stepmeter.overage_used(period);

    sources := stepmeter.sources(organization, period, credit_limit, overage, NULL, NULL, rules, moment);
    remaining := 0;
    extra_remaining := 0;
    overage_remaining := 0;
    FOREACH one IN ARRAY sources LOOP
        IF one.source = 'overage' THEN
            overage_remaining := one.credits;
        ELSIF one.models IS NULL THEN
            remaining := remaining + one.credits;
            extra_remaining := extra_remaining + CASE WHEN one.source = 'grant' THEN one.credits ELSE 0 END;
        END IF;
    END LOOP;
END $$;
