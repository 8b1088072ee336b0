-- Whoever changes an organization's books first locks its row in `organizations`, and several rows are
-- locked in the order of their ids. The soft guard changes nothing, so it takes no lock.
--
-- The routines on the hot path turn sequential scans off: they keep their plans, and a plan made while a
-- table was nearly empty must not outlive that.

-- The customer's key for a model: its own, else the pool by weight, else the provider-level one.
-- A resting pool key is the last resort. `spares` counts the keys that could take over from this one.
CREATE FUNCTION stepmeter.choose_credential(organization_id text, provider text, model text, moment timestamptz)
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
            AND (c.model IS NULL OR c.model = choose_credential.model)
        ORDER BY
            CASE WHEN state.resting THEN c.resting_until END NULLS FIRST,
            c.model IS NULL,
            c.pool_name IS NULL AND c.model IS NULL,
            c.pool_name IS NOT NULL,
            -- The smallest of these exponential draws falls to each key in proportion to its weight.
            -ln(1 - random()) / c.weight
        LIMIT 1);
END $$;

-- Credits held for other steps in flight, optionally only one user's or one workflow's.
-- Two attempts of one step can hold at once, but only one is ever charged.
CREATE FUNCTION stepmeter.held(
    organization_id text, moment timestamptz, except_step uuid, user_id text, scope text
) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT coalesce(sum(step.credits), 0) FROM (
            SELECT max(h.credits) AS credits
            FROM stepmeter.holds h
            WHERE h.organization_id = held.organization_id
                AND h.expires_at > moment
                AND h.step_key IS DISTINCT FROM except_step
                AND (held.user_id IS NULL OR h.user_id = held.user_id)
                AND (scope IS NULL OR scope = ANY (h.workflow_scopes))
            GROUP BY h.step_key) step);
END $$;

-- The first limit that has no room for the step, or NULL if all have.
CREATE FUNCTION stepmeter.refusal(
    organization stepmeter.organizations, bounds stepmeter.period_bounds, step jsonb, budgets jsonb,
    needed bigint, is_strict boolean, rules jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    this_step uuid := step ->> 'step_key';
    this_user text := step ->> 'user_id';
    period stepmeter.periods;
    this_scope text;
    ceiling bigint;
    spent bigint;
    held bigint := 0;
    room bigint;
BEGIN
    IF budgets <> '{}' THEN
        FOR this_scope, ceiling IN SELECT key, value::bigint FROM jsonb_each_text(budgets) LOOP
            spent := coalesce((
                SELECT w.credits FROM stepmeter.workflow_spending w
                WHERE w.organization_id = organization.id AND w.scope = this_scope), 0);
            IF is_strict THEN
                held := stepmeter.held(organization.id, moment, this_step, NULL, this_scope);
            END IF;
            IF spent + held + needed > ceiling THEN
                RETURN jsonb_build_object('budget', 'workflow', 'used', spent, 'held', held, 'limit', ceiling);
            END IF;
        END LOOP;
    END IF;

    SELECT * INTO period FROM stepmeter.periods p
    WHERE p.organization_id = organization.id
        AND p.quota_type = bounds.quota_type AND p.starts_at = bounds.starts_at;

    ceiling := stepmeter.limit_of(organization, rules);
    IF ceiling <> -1 THEN
        spent := coalesce(period.used + period.pending - period.extra, 0);
        IF is_strict THEN
            held := stepmeter.held(organization.id, moment, this_step, NULL, NULL);
        END IF;
        room := greatest(ceiling - spent, 0) - held;
        IF room < needed THEN
            room := room + stepmeter.extra_remaining(organization.id, moment);
        END IF;
        IF room < needed THEN
            RETURN jsonb_build_object('budget', 'organization', 'used', spent, 'held', held, 'limit', ceiling);
        END IF;
    END IF;

    IF this_user IS NULL THEN
        RETURN NULL;
    END IF;
    SELECT b.credits INTO ceiling FROM stepmeter.user_budgets b
    WHERE b.organization_id = organization.id AND b.user_id = this_user;
    ceiling := coalesce(
        ceiling, organization.user_budget, (rules -> 'plans' -> organization.plan ->> 'user_budget')::bigint);
    IF ceiling IS NOT NULL THEN
        spent := coalesce((
            SELECT u.credits FROM stepmeter.user_spending u
            WHERE u.organization_id = organization.id AND u.period_id = period.id AND u.user_id = this_user), 0);
        IF is_strict THEN
            held := stepmeter.held(organization.id, moment, this_step, this_user, NULL);
        END IF;
        IF spent + held + needed > ceiling THEN
            RETURN jsonb_build_object('budget', 'user', 'used', spent, 'held', held, 'limit', ceiling);
        END IF;
    END IF;
    RETURN NULL;
END $$;

-- Decides one attempt of a step: looks in the journal, resolves the credential, checks every limit and,
-- under strict enforcement, holds the credits. The result's `outcome` names the decision.
CREATE FUNCTION stepmeter.guard(step jsonb, rules jsonb) RETURNS jsonb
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
    charged := FOUND;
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

    plan_budget := rules -> 'plans' -> organization.plan -> 'workflow_budget';
    IF plan_budget IS NOT NULL AND step ->> 'root_scope' IS NOT NULL THEN
        budgets := jsonb_build_object(step ->> 'root_scope', plan_budget) || budgets;
    END IF;
    admitted := jsonb_build_object('outcome', 'admitted', 'ticket', jsonb_build_object(
        'ran_at', moment, 'quota_type', bounds.quota_type, 'starts_at', bounds.starts_at,
        'ends_at', bounds.ends_at, 'limit', stepmeter.limit_of(organization, rules), 'budgets', budgets));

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
