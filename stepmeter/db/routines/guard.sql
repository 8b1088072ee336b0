-- Whoever changes an organization's books first locks its row in `organizations`, and several rows are
-- locked in the order of their ids. The soft guard changes nothing, so it takes no lock.
--
-- The routines on the hot path turn sequential scans off: they keep their plans, and a plan made while a
-- table was nearly empty must not outlive that.

-- The customer's key for a model: its own, else the pool by weight, else the provider-level one.
-- A resting pool key is the last resort. `spares` counts the keys that could take over from this one.
CREATE OR REPLACE FUNCTION stepmeter.choose_credential(organization_id text, provider text, model text, moment timestamptz)
RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    RETURN (
        SELECT jsonb_build_object(
            'id', c.id,
            'sealed_key', encode(c.sealed_key, 'base64'),
            'source', CASE WHEN c.pool_name IS NOT NULL THEN 'LOAD_BALANCED'
                WHEN c.model IS NOT NULL THEN 'MODEL_SPECIFIC' ELSE 'CUSTOM' END,
            'spares', greatest(count(*) FILTER (WHERE NOT state.resting) OVER () - 1, 0))
        FROM stepmeter.credentials c,
            LATERAL (SELECT coalesce(c.resting_until > moment, false) AS resting) state
        WHERE c.organization_id = choose_credential.organization_id
            AND c.provider = choose_credential.provider
            AND (c.model IS NULL OR stepmeter.model_distance(c.model, choose_credential.model) IS NOT NULL)
        ORDER BY
            CASE WHEN state.resting THEN c.resting_until END NULLS FIRST,
            stepmeter.model_distance(c.model, choose_credential.model) NULLS LAST,
            c.pool_name IS NULL AND c.model IS NULL,
            c.pool_name IS NOT NULL,
            -- The smallest of these exponential draws falls to each key in proportion to its weight.
            -ln(1 - random()) / c.weight
        LIMIT 1);
END $$;

-- Decides one attempt of a step: looks in the journal, resolves the credential, checks every limit and,
-- under strict enforcement, holds the credits. The result's `outcome` names the decision.
CREATE OR REPLACE FUNCTION stepmeter.guard(step jsonb, rules jsonb) RETURNS jsonb
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    payer text := step ->> 'organization_id';
    this_step uuid := step ->> 'step_key';
    organization stepmeter.organizations;
    enforcement text;
    moment timestamptz;
    bounds stepmeter.period_bounds;
    kept bytea;
    charged boolean;
    default_model text;
    found_credential jsonb;
    budgets jsonb := step -> 'budgets';
    plan_budget jsonb;
    needed bigint;
    refused jsonb;
    admitted jsonb;
BEGIN
    SELECT * INTO organization FROM stepmeter.organizations o WHERE o.id = payer;
    IF NOT FOUND AND (rules ->> 'create_organizations')::boolean THEN
        PERFORM stepmeter.create_on_first_call(payer, rules);
        SELECT * INTO organization FROM stepmeter.organizations o WHERE o.id = payer;
    END IF;
    enforcement := coalesce(rules -> 'plans' -> organization.plan ->> 'enforcement', rules ->> 'enforcement');
    IF enforcement = 'strict' THEN
        SELECT * INTO organization FROM stepmeter.organizations o WHERE o.id = payer FOR NO KEY UPDATE;
    END IF;
    IF organization.id IS NULL THEN
        RETURN '{"outcome": "unknown_organization"}';
    END IF;

    SELECT j.answer INTO kept FROM stepmeter.journal j WHERE j.step_key = this_step;
    charged := FOUND OR EXISTS (SELECT FROM stepmeter.compacted(payer, this_step));
    moment := stepmeter.now();
    bounds := stepmeter.period_at(organization, moment);

    IF step ->> 'default_for' IS NOT NULL THEN
        SELECT d.model INTO default_model FROM stepmeter.default_models d
        WHERE d.organization_id = payer AND d.model_type = step ->> 'default_for';
        IF default_model IS DISTINCT FROM (step ->> 'provider') || ':' || (step ->> 'model') AND FOUND THEN
            RETURN jsonb_build_object('outcome', 'other_model', 'model', default_model);
        END IF;
    END IF;
    IF kept IS NOT NULL AND (step ->> 'wants_kept')::boolean THEN
        RETURN jsonb_build_object('outcome', 'kept', 'answer', encode(kept, 'base64'));
    END IF;
    IF EXISTS (SELECT FROM stepmeter.given_up(this_step, (step ->> 'started_at')::float8)) THEN
        RETURN '{"outcome": "given_up"}';
    END IF;

    plan_budget := rules -> 'plans' -> organization.plan -> 'workflow_budget';
    IF plan_budget IS NOT NULL AND step ->> 'root_scope' IS NOT NULL THEN
        budgets := jsonb_build_object(step ->> 'root_scope', plan_budget) || budgets;
    END IF;
    admitted := jsonb_build_object('outcome', 'admitted', 'ticket', jsonb_build_object(
        'ran_at', moment, 'quota_type', bounds.quota_type, 'starts_at', bounds.starts_at,
        'ends_at', bounds.ends_at, 'limit', stepmeter.limit_of(organization, rules), 'budgets', budgets,
        'root_scope', step -> 'root_scope'));
    IF rules -> 'plans' -> organization.plan ? 'overage' THEN
        admitted := jsonb_set_lax(admitted, '{ticket,overage}',
            stepmeter.overage_terms(organization, bounds.ends_at, rules, moment), true, 'return_target');
    END IF;

    IF NOT (step ->> 'platform_only')::boolean THEN
        PERFORM FROM stepmeter.provider_preferences p
        WHERE p.organization_id = payer AND p.provider = step ->> 'provider' AND p.provider_type = 'CUSTOM';
        IF FOUND THEN
            found_credential := stepmeter.choose_credential(payer, step ->> 'provider', step ->> 'model', moment);
            RETURN CASE WHEN found_credential IS NULL THEN '{"outcome": "no_credential"}'
                ELSE admitted || jsonb_build_object('credential', found_credential) END;
        END IF;
    END IF;
    IF NOT (step ->> 'platform_serves')::boolean THEN
        RETURN '{"outcome": "not_on_platform"}';
    END IF;

    needed := step ->> CASE WHEN enforcement = 'strict' THEN 'hold_credits' ELSE 'least_credits' END;
    IF charged OR enforcement = 'off' OR needed = 0 THEN
        RETURN admitted;
    END IF;
    refused := stepmeter.refusal(
        organization, bounds, step, budgets, needed, enforcement = 'strict', rules, moment);
    IF refused IS NOT NULL THEN
        -- A run that fails for want of credits is not refunded, or running out would make its work free.
        IF step ->> 'refundable' IS NOT NULL THEN
            PERFORM stepmeter.make_durable(), stepmeter.list_refundable(payer, step -> 'refundable', forfeits => true);
        END IF;
        RETURN refused || jsonb_build_object(
            'outcome', 'refused', 'needed', needed, 'overdue', bounds.ends_at <= moment,
            'renews_at', CASE WHEN bounds.quota_type <> 'trial' AND refused ->> 'budget' <> 'workflow'
                THEN bounds.ends_at END);
    END IF;

    IF enforcement = 'strict' AND step ->> 'attempt_id' IS NOT NULL THEN
        INSERT INTO stepmeter.holds (
            step_key, attempt_id, organization_id, user_id, workflow_scopes, credits, expires_at)
        VALUES (
            this_step, step ->> 'attempt_id', payer, step ->> 'user_id',
            ARRAY(SELECT jsonb_object_keys(budgets)), needed,
            moment + make_interval(secs => (rules ->> 'hold_seconds')::float8))
        ON CONFLICT DO NOTHING;
        RETURN admitted || '{"holds": true}';
    END IF;
    RETURN admitted;
END $$;
