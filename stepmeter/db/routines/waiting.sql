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

-- Chooses up to `most` waiting steps that now have room, oldest first, and returns their activities.
--
-- A woken step keeps its share of the room until it is held or charged, or for a minute. So one credit wakes
-- one step, however many wait. This only reads the books: the guard still decides each step.
CREATE OR REPLACE FUNCTION stepmeter.wake(space text, rules jsonb, pause_seconds float8, most integer)
RETURNS jsonb LANGUAGE plpgsql SET TimeZone = 'UTC' SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    moment timestamptz := stepmeter.now();
    waiter record;
    organization stepmeter.organizations;
    bounds stepmeter.period_bounds;
    enforcement text;
    needed bigint;
    terms jsonb;
    step jsonb;
    model text;
    is_limited boolean;
    has_plan_limits boolean;
    too_many jsonb;
    held_back jsonb;
    promised_steps jsonb;
    promised bigint;
    by_user jsonb;
    refused text;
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

    FOR waiter IN
        SELECT w.step_key, w.user_id, w.need, o AS organization,
            coalesce(w.woken_at > moment - interval '1 minute', false) AS is_woken,
            NOT (w.need ->> 'platform_only')::boolean AND p.provider_type IS NOT DISTINCT FROM 'CUSTOM' AS has_key
        FROM stepmeter.waiters w
        JOIN stepmeter.organizations o ON o.id = w.organization_id
        LEFT JOIN stepmeter.provider_preferences p ON p.organization_id = o.id AND p.provider = w.need ->> 'provider'
        WHERE w.namespace = space AND NOT EXISTS (
            SELECT FROM stepmeter.holds h WHERE h.step_key = w.step_key AND h.expires_at > moment)
        ORDER BY o.id, is_woken DESC, w.parked_at
    LOOP
        IF organization.id IS DISTINCT FROM (waiter.organization).id THEN
            organization := waiter.organization;
            bounds := stepmeter.period_at(organization, moment);
            terms := coalesce(rules -> 'plans' -> organization.plan, '{}');
            enforcement := coalesce(terms ->> 'enforcement', rules ->> 'enforcement');
            too_many := '{}';
            held_back := '{}';
            promised_steps := '[]';
            promised := 0;
            by_user := '{}';
        END IF;
        is_limited := NOT waiter.has_key AND enforcement <> 'off';
        needed := CASE WHEN NOT is_limited THEN '0'
            ELSE waiter.need ->> CASE WHEN enforcement = 'strict' THEN 'hold_credits' ELSE 'least_credits' END END;
        step := waiter.need || jsonb_build_object('user_id', waiter.user_id, 'credits', needed);
        model := (step ->> 'provider') || ':' || (step ->> 'model');
        has_plan_limits := is_limited AND (terms ?| '{caps,allowed_models}' OR step ? 'team');
        IF NOT waiter.is_woken THEN
            -- Whatever holds a step back also holds back the later ones that are like it.
            CONTINUE WHEN held_back ? step::text;
            IF needed > 0 THEN
                CONTINUE WHEN needed >= (too_many ->> model)::bigint;
                refused := stepmeter.refusal(
                    organization, bounds, step, '{}',
                    needed + coalesce((by_user ->> waiter.user_id)::bigint, 0), enforcement = 'strict', rules, moment
                ) ->> 'budget';
                IF refused IS NULL AND promised > 0 THEN
                    refused := stepmeter.refusal(
                        organization, bounds, step - 'user_id', '{}', needed + promised, enforcement = 'strict', rules,
                        moment
                    ) ->> 'budget';
                END IF;
                IF refused = 'organization' THEN
                    too_many := too_many || jsonb_build_object(model, needed);
                END IF;
                CONTINUE WHEN refused IS NOT NULL;
            END IF;
            IF has_plan_limits AND NOT stepmeter.passes_plan(organization.id, bounds,
                step || jsonb_build_object('step_key', waiter.step_key), enforcement = 'strict', promised_steps, terms, moment)
            THEN
                held_back := held_back || jsonb_build_object(step::text, true);
                CONTINUE;
            END IF;
            PERFORM FROM stepmeter.waiters w WHERE w.step_key = waiter.step_key FOR UPDATE SKIP LOCKED;
            CONTINUE WHEN NOT FOUND;
            woken := woken || waiter.step_key;
            EXIT WHEN cardinality(woken) = most;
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

    WITH marked AS (UPDATE stepmeter.waiters w SET woken_at = moment WHERE w.step_key = ANY (woken) RETURNING w.*)
    SELECT coalesce(jsonb_agg(jsonb_build_array(step_key, encode(workflow_id, 'hex'), run_id, activity_id)
        ORDER BY parked_at), '[]') INTO activities FROM marked;
    RETURN activities;
END $$;
