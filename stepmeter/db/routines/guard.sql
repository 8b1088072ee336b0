-- Whoever changes an organization's books first locks its row in `organizations`, and several rows are
-- locked in the order of their ids. The soft guard changes nothing, so it takes no lock, unless the plan
-- has a cap on calls or `concurrent_calls`. The rules then say that it `locks`.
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

-- The first limit that has no room for a step on the platform's key, or NULL. `terms` are the plan's rules.
-- Waiting its turn comes last, so that a step does not wait only to be refused.
CREATE OR REPLACE FUNCTION stepmeter.first_refusal(
    organization stepmeter.organizations, bounds stepmeter.period_bounds, step jsonb, budgets jsonb, needed bigint,
    is_strict boolean, terms jsonb, rules jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    RETURN coalesce(
        CASE WHEN terms ? 'allowed_models' THEN stepmeter.access_refusal(step, terms) END,
        CASE WHEN needed > 0
            THEN stepmeter.refusal(organization, bounds, step, budgets, needed, is_strict, rules, moment) END,
        CASE WHEN step ->> 'team' IS NOT NULL
            THEN stepmeter.team_refusal(organization.id, bounds, step, needed, is_strict, '[]', moment) END,
        CASE WHEN terms ? 'caps'
            THEN stepmeter.caps_refusal(organization.id, bounds, step, needed, is_strict, '[]', terms, moment) END,
        CASE WHEN terms ? 'takes_turns' AND step ->> 'attempt_id' IS NOT NULL
            THEN stepmeter.refusal_to_wait_out(organization.id, bounds, step, terms, moment) END);
END $$;

-- The guard's reply for a refusal, with the facts from which its message and its remedy are worded.
CREATE OR REPLACE FUNCTION stepmeter.refuse(
    organization stepmeter.organizations, bounds stepmeter.period_bounds, step jsonb, refused jsonb, needed bigint,
    is_enforced boolean, rules jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    -- A run that fails for want of credits is not refunded, or running out would make its work free.
    IF step ->> 'refundable' IS NOT NULL AND is_enforced AND NOT refused ? 'waits_its_turn'
        AND NOT (refused ->> 'budget' = 'plan' AND step @> '{"may_skip": true}') THEN
        PERFORM stepmeter.make_durable(),
            stepmeter.list_refundable(organization.id, step -> 'refundable', forfeits => true);
    END IF;
    -- Its first call under enforcement shows that the organization needs credits, so the sweep may buy its top-up.
    IF organization.last_call_was_observed AND organization.tops_up AND refused ->> 'budget' = 'organization'
        AND is_enforced THEN
        UPDATE stepmeter.organizations o SET last_call_was_observed = false WHERE o.id IN (
            SELECT free.id FROM stepmeter.organizations free WHERE free.id = organization.id
            FOR NO KEY UPDATE SKIP LOCKED);
    END IF;
    RETURN jsonb_build_object(
        'outcome', 'refused', 'needed', needed, 'overdue', bounds.ends_at <= moment,
        'renews_at', CASE WHEN bounds.quota_type <> 'trial' AND refused ->> 'budget' <> 'workflow'
            THEN bounds.ends_at END,
        'plan', organization.plan,
        'plan_ends_at', (
            SELECT to_timestamp((s.standing #>> '{derived,cancel_at}')::bigint) FROM stepmeter.stripe_standings s
            WHERE s.organization_id = organization.id
                AND s.standing #>> '{derived,subscription_id}' = organization.stripe_subscription_id),
        'seats', CASE WHEN organization.stripe_subscription_id IS NOT NULL AND NOT organization.custom_limit
            THEN organization.seats END,
        'overage_limit', stepmeter.overage_terms(organization, bounds.ends_at, rules, moment) -> 'limit'
    ) || refused;
END $$;

-- Holds an admitted attempt's credits, or with none of those only its place among the concurrent calls.
CREATE OR REPLACE FUNCTION stepmeter.hold(step jsonb, budgets jsonb, credits bigint, rules jsonb, moment timestamptz)
RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO stepmeter.holds (
        step_key, attempt_id, organization_id, user_id, team, model, workflow_scopes, credits, expires_at)
    VALUES (
        (step ->> 'step_key')::uuid, step ->> 'attempt_id', step ->> 'organization_id', step ->> 'user_id',
        step ->> 'team', (step ->> 'provider') || ':' || (step ->> 'model'), ARRAY(SELECT jsonb_object_keys(budgets)),
        credits, moment + make_interval(secs => (rules ->> 'hold_seconds')::float8))
    ON CONFLICT DO NOTHING;
    RETURN '{"holds": true}';
END $$;

-- A step's workflow budgets, with the plan's on the outermost workflow unless that has its own.
CREATE OR REPLACE FUNCTION stepmeter.budgets_of(step jsonb, terms jsonb) RETURNS jsonb LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN terms ? 'workflow_budget' AND step ->> 'root_scope' IS NOT NULL
        THEN jsonb_build_object(step ->> 'root_scope', terms -> 'workflow_budget') || (step -> 'budgets')
        ELSE step -> 'budgets' END
$$;

-- Decides one attempt of a step: looks in the journal, resolves the credential, checks every limit and,
-- where a limit is exact, takes the step's share of it. The result's `outcome` names the decision.
CREATE OR REPLACE FUNCTION stepmeter.guard(step jsonb, rules jsonb) RETURNS jsonb
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    payer text := step ->> 'organization_id';
    this_step uuid := step ->> 'step_key';
    organization stepmeter.organizations;
    terms jsonb;
    enforcement text;
    moment timestamptz;
    bounds stepmeter.period_bounds;
    kept bytea;
    charged boolean;
    default_model text;
    found_credential jsonb;
    budgets jsonb;
    unserved text;
    needed bigint;
    refused jsonb;
    admitted jsonb;
BEGIN
    SELECT * INTO organization FROM stepmeter.organizations o WHERE o.id = payer;
    IF NOT FOUND AND stepmeter.creates_organizations(rules) THEN
        unserved := CASE WHEN NOT (rules ->> 'create_organizations')::boolean THEN 'unknown_organization' END;
        PERFORM stepmeter.create_on_first_call(payer, rules);
        SELECT * INTO organization FROM stepmeter.organizations o WHERE o.id = payer;
    END IF;
    terms := rules -> 'plans' -> organization.plan;
    IF coalesce(terms ->> 'enforcement', rules ->> 'enforcement') = 'strict' OR terms ? 'locks' THEN
        SELECT * INTO organization FROM stepmeter.organizations o WHERE o.id = payer FOR NO KEY UPDATE;
        terms := rules -> 'plans' -> organization.plan;
    END IF;
    enforcement := coalesce(terms ->> 'enforcement', rules ->> 'enforcement');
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
    IF step @> '{"was_called": true}' OR (terms ? 'takes_turns' AND step ->> 'attempt_id' IS NOT NULL) THEN
        DELETE FROM stepmeter.turns t WHERE t.step_key = this_step;
    END IF;
    IF kept IS NOT NULL AND (step ->> 'wants_kept')::boolean THEN
        RETURN jsonb_build_object('outcome', 'kept', 'answer', encode(kept, 'base64'));
    END IF;
    IF EXISTS (SELECT FROM stepmeter.given_up(this_step, (step ->> 'started_at')::float8)) THEN
        RETURN '{"outcome": "given_up"}';
    END IF;

    budgets := stepmeter.budgets_of(step, terms);
    admitted := jsonb_build_object('outcome', 'admitted', 'ticket', jsonb_build_object(
        'ran_at', moment, 'quota_type', bounds.quota_type, 'starts_at', bounds.starts_at,
        'ends_at', bounds.ends_at, 'limit', stepmeter.limit_of(organization, rules), 'budgets', budgets,
        'root_scope', step -> 'root_scope'));
    IF enforcement = 'observe' THEN
        admitted := jsonb_set(admitted, '{ticket,observed}', 'true');
    ELSIF terms ? 'overage' THEN
        admitted := jsonb_set_lax(admitted, '{ticket,overage}',
            stepmeter.overage_terms(organization, bounds.ends_at, rules, moment), true, 'return_target');
    END IF;

    IF NOT (step ->> 'platform_only')::boolean THEN
        PERFORM FROM stepmeter.provider_preferences p
        WHERE p.organization_id = payer AND p.provider = step ->> 'provider' AND p.provider_type = 'CUSTOM';
        IF FOUND THEN
            found_credential := stepmeter.choose_credential(payer, step ->> 'provider', step ->> 'model', moment);
            IF found_credential IS NOT NULL THEN
                RETURN admitted || jsonb_build_object('credential', found_credential);
            ELSIF enforcement <> 'observe' OR NOT step @> '{"has_key": true}' THEN
                RETURN '{"outcome": "no_credential"}';
            END IF;
            unserved := 'no_credential';
        END IF;
    END IF;
    IF enforcement = 'observe' THEN
        RETURN CASE WHEN NOT step @> '{"has_key": true}' THEN '{"outcome": "not_on_platform"}'
            WHEN charged THEN admitted
            ELSE admitted || stepmeter.observe(organization, bounds, step, budgets, unserved, rules, moment) END;
    END IF;
    -- A model that the plan does not allow is refused for that, so that the step skips to its fallback.
    IF NOT (step ->> 'platform_serves')::boolean AND (charged OR enforcement = 'off' OR step ->> 'model' = ''
        OR stepmeter.access_refusal(step, terms) IS NULL) THEN
        RETURN '{"outcome": "not_on_platform"}';
    END IF;
    IF charged OR enforcement = 'off' THEN
        RETURN admitted;
    END IF;

    needed := step ->> CASE WHEN enforcement = 'strict' THEN 'hold_credits' ELSE 'least_credits' END;
    refused := stepmeter.first_refusal(
        organization, bounds, step, budgets, needed, enforcement = 'strict' OR organization.had_rejected_entry,
        terms, rules, moment);
    IF refused IS NOT NULL THEN
        RETURN stepmeter.refuse(organization, bounds, step, refused, needed, true, rules, moment);
    ELSIF step ->> 'attempt_id' IS NULL THEN
        RETURN admitted;
    END IF;
    IF terms ? 'caps' THEN
        PERFORM stepmeter.count_in_caps(bounds, step, 'calls', 1, terms, false, moment, moment);
    END IF;
    IF enforcement = 'strict' AND needed > 0 THEN
        RETURN admitted || stepmeter.hold(step, budgets, needed, rules, moment);
    ELSIF terms ? 'concurrent_calls' THEN
        RETURN admitted || stepmeter.hold(step, budgets, 0, rules, moment);
    END IF;
    RETURN admitted;
END $$;
