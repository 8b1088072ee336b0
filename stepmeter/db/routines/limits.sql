-- Credits held for other steps in flight, optionally only one user's or one workflow's.
-- Two attempts of one step can hold at once, but only one is ever charged.
CREATE OR REPLACE FUNCTION stepmeter.held(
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

-- Why the organization's credits cannot pay for a step, or NULL if they can.
CREATE OR REPLACE FUNCTION stepmeter.credit_refusal(
    organization stepmeter.organizations, period stepmeter.periods, step jsonb, needed bigint, is_strict boolean,
    rules jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    ceiling bigint := stepmeter.limit_of(organization, rules);
    model text := (step ->> 'provider') || ':' || (step ->> 'model');
    overage jsonb := stepmeter.overage_terms(organization, period.ends_at, rules, moment);
    held bigint := 0;
    sources stepmeter.source[];
    renews_at timestamptz;
BEGIN
    IF ceiling = -1 THEN
        RETURN NULL;
    END IF;
    IF is_strict THEN
        held := stepmeter.held(organization.id, moment, (step ->> 'step_key')::uuid, NULL, NULL);
    END IF;
    -- The steps in flight may be of any model. No source with `models` pays for '', so this lists the others.
    sources := stepmeter.sources(
        organization, period, ceiling, overage, CASE WHEN held > 0 THEN '' ELSE model END, held + needed, rules, moment);
    IF stepmeter.credits_in(sources) >= held + needed THEN
        RETURN NULL;
    END IF;
    IF held > 0 THEN
        sources := stepmeter.sources(organization, period, ceiling, overage, NULL, NULL, rules, moment);
        IF EXISTS (SELECT FROM unnest(sources) one WHERE one.models IS NOT NULL)
            AND stepmeter.fits_beside_holds(organization.id, sources, step, needed, moment) THEN
            RETURN NULL;
        END IF;
    END IF;
    -- Only a guard's refusal is read by anyone, and `wake` asks with no step.
    IF rules -> 'plans' -> organization.plan ? 'refills' AND moment < period.ends_at AND step ? 'step_key' THEN
        renews_at := stepmeter.next_room(organization, period, model, needed, rules, moment);
    END IF;
    RETURN jsonb_build_object(
        'budget', 'organization', 'used', stepmeter.allowance_used(period), 'held', held, 'limit', ceiling,
        'overage', stepmeter.overage_used(period), 'owes_overage', organization.owes_overage
    ) || jsonb_strip_nulls(jsonb_build_object('renews_at', renews_at));
END $$;

-- The first limit that has no room for the step, or NULL if all have.
CREATE OR REPLACE FUNCTION stepmeter.refusal(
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
    refused jsonb;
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

    period := stepmeter.period_row(organization.id, bounds);
    refused := stepmeter.credit_refusal(organization, period, step, needed, is_strict, rules, moment);
    IF refused IS NOT NULL THEN
        RETURN refused;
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
            SELECT u.credits - u.refunded FROM stepmeter.user_spending u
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
