-- Takes up to `wanted` credits from the grants that expire soonest, and returns how many it got.
CREATE OR REPLACE FUNCTION stepmeter.spend_grants(organization_id text, wanted bigint, moment timestamptz) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    source record;
    taken bigint := 0;
    share bigint;
BEGIN
    FOR source IN
        SELECT g.id, g.credits - g.spent - g.revoked AS balance FROM stepmeter.grants g
        WHERE g.organization_id = spend_grants.organization_id AND g.credits > g.spent + g.revoked
            AND (g.expires_at IS NULL OR g.expires_at > moment)
        ORDER BY g.expires_at NULLS LAST, g.id
    LOOP
        share := least(source.balance, wanted - taken);
        UPDATE stepmeter.grants g SET spent = g.spent + share WHERE g.id = source.id;
        taken := taken + share;
        EXIT WHEN taken = wanted;
    END LOOP;
    RETURN taken;
END $$;

-- The period of usage that no guard saw. It may date from before the present allowance.
--
-- Usage from the month before an organization was made has no period of its own, so it counts in the first one.
-- If a plan set on the organization's first day replaced a period that nothing used, the new period is the first.
CREATE OR REPLACE FUNCTION stepmeter.period_of_past(organization stepmeter.organizations, moment timestamptz)
RETURNS stepmeter.period_bounds LANGUAGE plpgsql STABLE AS $$
DECLARE
    bounds stepmeter.period_bounds := stepmeter.period_at(organization, moment);
    span tstzrange := stepmeter.monthly_window(organization.anchor, moment);
    is_early boolean := moment < least(organization.created_at, organization.anchor)
        AND moment >= organization.created_at - interval '1 month';
    counted_at timestamptz := CASE WHEN is_early THEN organization.created_at ELSE moment END;
BEGIN
    IF moment >= bounds.starts_at THEN
        RETURN bounds;
    END IF;
    RETURN coalesce(
        (SELECT ROW(p.quota_type, p.starts_at, p.ends_at, p.starts_at)::stepmeter.period_bounds
            FROM stepmeter.periods p
            WHERE p.organization_id = organization.id AND p.starts_at <= counted_at AND counted_at < p.ends_at
            ORDER BY p.starts_at DESC LIMIT 1),
        CASE WHEN is_early AND bounds.starts_at < organization.created_at + interval '1 day' THEN bounds END,
        ROW(organization.quota_type, lower(span), upper(span), lower(span))::stepmeter.period_bounds);
END $$;

-- Charges an answered step, once: writes its journal entry, adds its credits to the period's `pending`
-- and settles its holds. The result's `outcome` names what happened, and `alerted` that work awaits dispatch.
CREATE OR REPLACE FUNCTION stepmeter.track(entry jsonb, answer bytea, rules jsonb) RETURNS jsonb
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    payer text := entry ->> 'organization_id';
    this_step uuid := entry ->> 'step_key';
    charge bigint := entry ->> 'credits';
    ticket jsonb := entry -> 'ticket';
    organization stepmeter.organizations;
    earlier record;
    moment timestamptz;
    step_time timestamptz;
    bounds stepmeter.period_bounds;
    current_bounds stepmeter.period_bounds;
    is_current boolean;
    period stepmeter.periods;
    ceiling bigint;
    spent bigint;
    uncovered bigint;
    from_grants bigint := 0;
    terms jsonb;
    as_overage bigint := 0;
    alerted boolean := false;
BEGIN
    SELECT * INTO organization FROM stepmeter.organizations o WHERE o.id = payer FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN '{"outcome": "unknown_organization"}';
    END IF;
    IF entry ->> 'started_at' IS NOT NULL THEN
        PERFORM stepmeter.lock_step(this_step);
        IF EXISTS (SELECT FROM stepmeter.given_up(this_step, (entry ->> 'started_at')::float8)) THEN
            RETURN '{"outcome": "given_up"}';
        END IF;
    END IF;
    DELETE FROM stepmeter.holds h WHERE h.step_key = this_step;

    SELECT j.credits, j.answer INTO earlier FROM stepmeter.journal j WHERE j.step_key = this_step;
    IF NOT FOUND AND EXISTS (SELECT FROM stepmeter.compacted(payer, this_step)) THEN
        SELECT * INTO earlier FROM stepmeter.recall(entry);
    END IF;
    IF FOUND THEN
        IF earlier.answer IS NULL AND track.answer IS NOT NULL THEN
            UPDATE stepmeter.journal j SET answer = track.answer WHERE j.step_key = this_step;
        END IF;
        RETURN jsonb_build_object(
            'outcome', 'duplicate', 'credits', earlier.credits, 'answer', encode(earlier.answer, 'base64'));
    END IF;

    moment := stepmeter.now();
    step_time := least((ticket ->> 'ran_at')::timestamptz, moment);
    current_bounds := stepmeter.period_at(organization, moment);
    IF ticket ? 'starts_at' THEN
        bounds := ROW(
            ticket ->> 'quota_type', (ticket ->> 'starts_at')::timestamptz, (ticket ->> 'ends_at')::timestamptz,
            NULL);
    ELSIF step_time < moment THEN
        bounds := stepmeter.period_of_past(organization, step_time);
    ELSE
        bounds := current_bounds;
    END IF;
    is_current := (bounds.quota_type, bounds.starts_at) = (current_bounds.quota_type, current_bounds.starts_at);

    SELECT * INTO period FROM stepmeter.periods p
    WHERE p.organization_id = payer AND p.quota_type = bounds.quota_type AND p.starts_at = bounds.starts_at;
    IF NOT FOUND THEN
        INSERT INTO stepmeter.periods (organization_id, quota_type, starts_at, ends_at)
        VALUES (payer, bounds.quota_type, bounds.starts_at, bounds.ends_at) RETURNING * INTO period;
    END IF;

    ceiling := CASE WHEN (rules ->> 'self_hosted')::boolean THEN -1
        WHEN is_current THEN stepmeter.limit_of(organization, rules)
        ELSE coalesce((ticket ->> 'limit')::bigint, -1) END;
    spent := period.used + period.pending - period.extra - period.overage;
    IF ceiling <> -1 AND charge > greatest(ceiling - spent, 0) THEN
        uncovered := charge - greatest(ceiling - spent, 0);
        from_grants := stepmeter.spend_grants(payer, uncovered, step_time);
        -- A step is billed on the terms that admitted it, and not for a downgrade that came while it ran.
        terms := CASE WHEN ticket ? 'starts_at' THEN ticket -> 'overage'
            WHEN is_current THEN stepmeter.overage_terms(organization, bounds.ends_at, rules, moment) END;
        IF terms IS NOT NULL THEN
            as_overage := stepmeter.count_overage(
                period, terms, least(uncovered, spent + charge - (ticket ->> 'limit')::bigint) - from_grants);
        END IF;
    END IF;
    spent := spent + charge - from_grants - as_overage;

    INSERT INTO stepmeter.journal (
        step_key, organization_id, period_id, user_id, provider, model, model_type, provider_type,
        credential_source, source, source_id, input_tokens, output_tokens, cache_read_tokens,
        cache_write_tokens, reasoning_tokens, cost_usd, credits, response_time_ms, namespace, workflow_id,
        run_id, is_local, answer, ran_at, recorded_at, cost_is_estimated)
    VALUES (
        this_step, payer, period.id, entry ->> 'user_id', entry ->> 'provider', entry ->> 'model',
        entry ->> 'model_type', entry ->> 'provider_type', entry ->> 'credential_source', entry ->> 'source',
        entry ->> 'source_id', (entry #>> '{usage,input_tokens}')::bigint,
        (entry #>> '{usage,output_tokens}')::bigint, (entry #>> '{usage,cache_read_tokens}')::bigint,
        (entry #>> '{usage,cache_write_tokens}')::bigint, (entry #>> '{usage,reasoning_tokens}')::bigint,
        (entry ->> 'cost_usd')::numeric, charge, (entry ->> 'response_time_ms')::bigint, entry ->> 'namespace',
        decode(entry ->> 'workflow_id_hex', 'hex'), entry ->> 'run_id', (entry ->> 'is_local')::boolean,
        track.answer, step_time, moment,
        entry @> '{"cost_is_estimated": true}' AND entry ->> 'cost_usd' IS NOT NULL);
    IF charge = 0 THEN
        RETURN '{"outcome": "charged", "credits": 0}';
    END IF;

    UPDATE stepmeter.periods p
    SET pending = p.pending + charge, extra = p.extra + from_grants, overage = p.overage + as_overage
    WHERE p.organization_id = payer AND p.id = period.id;
    IF entry ->> 'user_id' IS NOT NULL THEN
        INSERT INTO stepmeter.user_spending AS u VALUES (payer, period.id, entry ->> 'user_id', charge)
        ON CONFLICT (organization_id, period_id, user_id) DO UPDATE SET credits = u.credits + charge;
    END IF;
    IF ticket -> 'budgets' <> '{}' THEN
        INSERT INTO stepmeter.workflow_spending AS w
        SELECT payer, budget_scope, charge, (moment AT TIME ZONE 'UTC')::date
        FROM jsonb_object_keys(ticket -> 'budgets') budget_scope
        ON CONFLICT (organization_id, scope) DO UPDATE SET credits = w.credits + charge, last_day = excluded.last_day;
    END IF;
    -- The thresholds come sorted, so most steps are done after a look at the first.
    IF is_current AND ceiling > 0 AND spent * 100 >= ceiling * (rules #>> '{thresholds,0}')::numeric THEN
        INSERT INTO stepmeter.alerts (organization_id, period_id, threshold, used, credit_limit, created_at)
        SELECT payer, period.id, percent::integer, spent, ceiling, moment
        FROM jsonb_array_elements_text(rules -> 'thresholds') percent
        WHERE spent * 100 >= ceiling * percent::numeric
        ON CONFLICT DO NOTHING;
        alerted := FOUND;
    END IF;
    IF organization.tops_up THEN
        alerted := stepmeter.record_top_up(organization, rules, moment) OR alerted;
    END IF;
    RETURN jsonb_build_object('outcome', 'charged', 'credits', charge, 'alerted', alerted);
END $$;
