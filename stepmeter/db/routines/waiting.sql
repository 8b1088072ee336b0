-- Whether a waiting step passes its plan's access, its team's budget and the caps, beside the steps in `promised`.
CREATE OR REPLACE FUNCTION stepmeter.passes_plan(
    payer text, bounds stepmeter.period_bounds, step jsonb, is_strict boolean, promised jsonb, terms jsonb,
    moment timestamptz
) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    needed bigint := step ->> 'credits';
BEGIN
    RETURN coalesce(
        stepmeter.access_refusal(step, terms),
        stepmeter.team_refusal(payer, bounds, step, needed, is_strict, promised, moment),
        stepmeter.caps_refusal(payer, bounds, step, needed, is_strict, promised, terms, moment)) IS NULL;
END $$;

-- Chooses up to `most` of an organization's waiting steps that now have room, oldest first.
--
-- A woken step keeps its share of the room until it is held or charged, or for a minute. So one credit wakes
-- one step, however many wait. This only reads the books: the guard still decides each step.
CREATE OR REPLACE FUNCTION stepmeter.steps_with_room(
    organization stepmeter.organizations, keys uuid[], most integer, rules jsonb, moment timestamptz
) RETURNS uuid[] LANGUAGE plpgsql AS $$
DECLARE
    bounds stepmeter.period_bounds := stepmeter.period_at(organization, moment);
    terms jsonb := coalesce(rules -> 'plans' -> organization.plan, '{}');
    enforcement text := coalesce(terms ->> 'enforcement', rules ->> 'enforcement');
    is_strict boolean := enforcement = 'strict' OR organization.had_rejected_entry;
    waiter record;
    needed bigint;
    step jsonb;
    has_plan_limits boolean;
    refused text;
    -- What the steps that are woken will take: in all, by user, and one by one for the plan's limits.
    promised bigint := 0;
    by_user jsonb := '{}';
    promised_steps jsonb := '[]';
    -- What is known to have no room: by model, so many credits, and by their numbers, some kinds of step.
    too_many jsonb := '{}';
    held_back boolean[] := array_fill(false, ARRAY[cardinality(keys)]);
    chosen uuid[] := '{}';
BEGIN
    FOR waiter IN
        SELECT w.step_key, w.user_id, w.need, (w.need ->> 'provider') || ':' || (w.need ->> 'model') AS model,
            dense_rank() OVER (ORDER BY w.user_id, w.need::text) AS kind,
            coalesce(w.woken_at > moment - interval '1 minute', false) AS is_woken,
            enforcement NOT IN ('off', 'observe')
                AND ((w.need ->> 'platform_only')::boolean OR p.provider_type IS DISTINCT FROM 'CUSTOM') AS is_limited
        FROM stepmeter.waiters w
        LEFT JOIN stepmeter.provider_preferences p
            ON p.organization_id = organization.id AND p.provider = w.need ->> 'provider'
        WHERE w.step_key = ANY (keys) ORDER BY is_woken DESC, w.parked_at
    LOOP
        needed := CASE WHEN NOT waiter.is_limited THEN '0'
            ELSE waiter.need ->> CASE WHEN enforcement = 'strict' THEN 'hold_credits' ELSE 'least_credits' END END;
        step := waiter.need || jsonb_build_object('user_id', waiter.user_id, 'credits', needed);
        has_plan_limits := waiter.is_limited AND (terms ?| '{caps,allowed_models}' OR step ? 'team');
        IF NOT waiter.is_woken THEN
            CONTINUE WHEN needed >= (too_many ->> waiter.model)::bigint OR held_back[waiter.kind];
            IF needed > 0 THEN
                refused := stepmeter.refusal(organization, bounds, step, '{}',
                    needed + coalesce((by_user ->> waiter.user_id)::bigint, 0), is_strict, rules, moment) ->> 'budget';
                IF refused IS NULL AND promised > 0 THEN
                    refused := stepmeter.refusal(organization, bounds, step - 'user_id', '{}',
                        needed + promised, is_strict, rules, moment) ->> 'budget';
                END IF;
                IF refused = 'organization' THEN
                    too_many := too_many || jsonb_build_object(waiter.model, needed);
                END IF;
                CONTINUE WHEN refused IS NOT NULL;
            END IF;
            IF has_plan_limits AND NOT stepmeter.passes_plan(organization.id, bounds,
                step || jsonb_build_object('step_key', waiter.step_key), is_strict, promised_steps, terms, moment)
            THEN
                held_back[waiter.kind] := true;
                CONTINUE;
            END IF;
            chosen := chosen || waiter.step_key;
            EXIT WHEN cardinality(chosen) = most;
        END IF;
        promised := promised + needed;
        IF has_plan_limits THEN
            promised_steps := promised_steps || step;
        END IF;
        IF waiter.user_id IS NOT NULL THEN
            by_user := by_user
                || jsonb_build_object(waiter.user_id, needed + coalesce((by_user ->> waiter.user_id)::bigint, 0));
        END IF;
    END LOOP;
    RETURN chosen;
END $$;

-- Marks up to `most` of a namespace's waiting steps as woken, and returns their activities.
CREATE OR REPLACE FUNCTION stepmeter.wake(space text, rules jsonb, pause_seconds float8, most integer)
RETURNS jsonb LANGUAGE plpgsql SET TimeZone = 'UTC' SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    moment timestamptz := stepmeter.now();
    waiting record;
    chosen uuid[];
    woken uuid[] := '{}';
    activities jsonb;
BEGIN
    IF NOT EXISTS (SELECT FROM stepmeter.waiters w WHERE w.namespace = space)
        OR NOT pg_try_advisory_xact_lock(hashtext('stepmeter.wake'), hashtext(space)) THEN
        RETURN '[]';
    END IF;
    PERFORM set_config('synchronous_commit', 'off', true);
    INSERT INTO stepmeter.waiter_looks AS l VALUES (space, moment)
    ON CONFLICT (namespace) DO UPDATE SET looked_at = moment
        WHERE abs(extract(epoch FROM moment - l.looked_at)) >= pause_seconds;
    IF NOT FOUND THEN
        RETURN '[]';
    END IF;
    -- Here and below, rows that are locked, as when their organization is being deleted, are passed over.
    DELETE FROM stepmeter.waiters WHERE step_key = ANY (ARRAY(
        SELECT w.step_key FROM stepmeter.waiters w WHERE w.expires_at < now() OR (
            w.woken_at IS NOT NULL AND EXISTS (SELECT FROM stepmeter.journal j WHERE j.step_key = w.step_key))
        FOR UPDATE SKIP LOCKED));

    FOR waiting IN
        SELECT o AS organization, steps.keys FROM (
            SELECT w.organization_id, array_agg(w.step_key) AS keys FROM stepmeter.waiters w
            WHERE w.namespace = space AND NOT EXISTS (
                SELECT FROM stepmeter.holds h WHERE h.step_key = w.step_key AND h.expires_at > moment)
            GROUP BY w.organization_id) steps
        JOIN stepmeter.organizations o ON o.id = steps.organization_id ORDER BY o.id
    LOOP
        BEGIN
            chosen := stepmeter.steps_with_room(
                waiting.organization, waiting.keys, most - cardinality(woken), rules, moment);
        EXCEPTION WHEN OTHERS THEN
            -- One organization's fault must not keep the others waiting. Its steps still look for themselves.
            RAISE WARNING 'Stepmeter cannot wake the steps of %: %', (waiting.organization).id, SQLERRM;
            CONTINUE;
        END;
        CONTINUE WHEN chosen = '{}';
        woken := woken
            || ARRAY(SELECT w.step_key FROM stepmeter.waiters w WHERE w.step_key = ANY (chosen) FOR UPDATE SKIP LOCKED);
        EXIT WHEN cardinality(woken) = most;
    END LOOP;

    WITH marked AS (UPDATE stepmeter.waiters w SET woken_at = moment WHERE w.step_key = ANY (woken) RETURNING w.*)
    SELECT coalesce(jsonb_agg(jsonb_build_array(step_key, encode(workflow_id, 'hex'), run_id, activity_id)
        ORDER BY parked_at), '[]') INTO activities FROM marked;
    RETURN activities;
END $$;
