-- Under the enforcement 'observe', calls are booked, but none is refused and nothing is owed, bought or alerted.
-- `db/tables.py` explains the columns by which that still holds after a switch to another enforcement.

-- Whether an organization is observed under some rules.
CREATE OR REPLACE FUNCTION stepmeter.is_observed(plan text, rules jsonb) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(coalesce(rules -> 'plans' -> plan ->> 'enforcement', rules ->> 'enforcement') = 'observe', false)
$$;

-- Whether an unknown organization is created at its first call. Observing does so, as the call has to be booked.
CREATE OR REPLACE FUNCTION stepmeter.creates_organizations(rules jsonb) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
    SELECT (rules ->> 'create_organizations')::boolean OR rules ->> 'enforcement' = 'observe'
$$;

-- Whether a call that is being charged is observed now, or was when it ran. The guard's ticket says that. A call that
-- went ahead in an outage carries the rules of its time instead, and usage that is handed in has only its date.
CREATE OR REPLACE FUNCTION stepmeter.was_observed(
    organization stepmeter.organizations, ticket jsonb, rules jsonb, moment timestamptz
) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce(
        ticket ? 'observed' OR stepmeter.is_observed(organization.plan, rules)
            OR stepmeter.is_observed(organization.plan, ticket -> 'rules')
            OR (organization.observed_until IS NOT NULL AND NOT ticket ?| '{starts_at,unguarded}'
                AND (ticket ->> 'ran_at')::timestamptz < least(organization.observed_until, moment)),
        false);
END $$;

-- Notes on a locked organization whether its latest charge was observed, and returns the organization.
CREATE OR REPLACE FUNCTION stepmeter.note_observation(
    organization stepmeter.organizations, was_observed boolean, rules jsonb, moment timestamptz
) RETURNS stepmeter.organizations LANGUAGE plpgsql AS $$
DECLARE
    ends_at timestamptz := CASE WHEN stepmeter.is_observed(organization.plan, rules) THEN '9999-01-01Z'
        ELSE least(organization.observed_until, moment) END;
BEGIN
    IF (organization.observed_until, organization.last_call_was_observed) IS DISTINCT FROM (ends_at, was_observed) THEN
        UPDATE stepmeter.organizations o SET observed_until = ends_at, last_call_was_observed = was_observed
        WHERE o.id = organization.id RETURNING * INTO organization;
    END IF;
    RETURN organization;
END $$;

-- The reply with which soft enforcement would refuse a step, or NULL. It is no refusal if the step would wait its
-- turn, or would skip to one of the fallbacks in `skips_to`.
CREATE OR REPLACE FUNCTION stepmeter.soft_refusal(
    organization stepmeter.organizations, bounds stepmeter.period_bounds, step jsonb, budgets jsonb, rules jsonb,
    moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    needed bigint := step ->> 'least_credits';
    terms jsonb := rules -> 'plans' -> organization.plan;
    supposed stepmeter.organizations := organization;
    excess bigint := 0;
    refused jsonb;
BEGIN
    IF terms ? 'overage' THEN
        -- What is beyond the credits would have been overage, so that much less of the overage limit would be left.
        excess := greatest(
            stepmeter.allowance_used(stepmeter.period_row(organization.id, bounds))
                - stepmeter.limit_of(organization, rules), 0);
        supposed.overage_limit := least((terms #>> '{overage,limit}')::bigint, organization.overage_limit) - excess;
    END IF;
    refused := stepmeter.first_refusal(supposed, bounds, step || jsonb_build_object('fallbacks', step -> 'skips_to'),
        budgets, needed, false, terms, rules, moment);
    IF refused IS NULL OR (refused ? 'waits_its_turn' AND step @> '{"would_wait": true}') THEN
        RETURN NULL;
    END IF;
    refused := refused || jsonb_build_object('overage', (refused ->> 'overage')::bigint + excess);
    RETURN stepmeter.refuse(organization, bounds, step, refused, needed, false, rules, moment);
END $$;

-- The part of a reply that has a step counted as `refused`. It is empty if an earlier attempt has been counted.
CREATE OR REPLACE FUNCTION stepmeter.count_once(step jsonb, refused jsonb, moment timestamptz) RETURNS jsonb
LANGUAGE plpgsql AS $$
BEGIN
    IF refused IS NULL OR step @> '{"is_counted": true}' THEN
        RETURN '{}';
    END IF;
    INSERT INTO stepmeter.observed_steps VALUES ((step ->> 'step_key')::uuid, moment) ON CONFLICT DO NOTHING;
    RETURN CASE WHEN FOUND THEN jsonb_build_object('would_be', refused) ELSE '{}' END;
END $$;

-- What the guard adds to the admission of an observed step on the platform's key. `unserved` is the outcome, if any,
-- with which another enforcement would have turned the step away before looking at its limits.
CREATE OR REPLACE FUNCTION stepmeter.observe(
    organization stepmeter.organizations, bounds stepmeter.period_bounds, step jsonb, budgets jsonb, unserved text,
    rules jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    terms jsonb := rules -> 'plans' -> organization.plan;
    refused jsonb := CASE WHEN unserved IS NOT NULL THEN jsonb_build_object('outcome', unserved)
        WHEN NOT (step ->> 'platform_serves')::boolean THEN '{"outcome": "not_on_platform"}'
        ELSE stepmeter.soft_refusal(organization, bounds, step, budgets, rules, moment) END;
    reply jsonb := stepmeter.count_once(step, refused, moment);
BEGIN
    IF step ->> 'attempt_id' IS NOT NULL AND terms ? 'caps' THEN
        PERFORM stepmeter.count_in_caps(bounds, step, 'calls', 1, terms, true, moment, moment);
    END IF;
    IF step ->> 'attempt_id' IS NOT NULL AND terms ? 'concurrent_calls' AND refused IS NULL THEN
        RETURN reply || stepmeter.hold(step, budgets, 0, rules, moment);
    END IF;
    RETURN reply;
END $$;

-- The same count for a call that went ahead in an outage. Its ticket keeps what the guard would have been asked.
CREATE OR REPLACE FUNCTION stepmeter.observe_late(
    organization stepmeter.organizations, entry jsonb, rules jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    ticket jsonb := entry -> 'ticket';
    step jsonb := entry || (ticket -> 'unguarded');
    bounds stepmeter.period_bounds := stepmeter.period_at(organization, moment);
BEGIN
    -- The present period's counters say nothing about a call that ran in an earlier one.
    IF NOT stepmeter.is_observed(organization.plan, ticket -> 'rules')
        OR greatest((ticket ->> 'ran_at')::timestamptz, organization.created_at) < bounds.starts_at THEN
        RETURN '{}';
    END IF;
    RETURN stepmeter.count_once(
        step, stepmeter.soft_refusal(organization, bounds, step, ticket -> 'budgets', rules, moment), moment);
END $$;
