-- A call that is over `concurrent_calls`, or over a cap on calls with a short window, waits in its organization's
-- line. `ledger/line.py` is the other half.
--
-- When there is room, the first in line are called, and the room is kept for them until they come to the guard.
-- The line only decides the order. The limits are kept by the holds and the caps' counts, under the lock.

-- The refusal of a step for want of a place or by a short cap, or NULL if there is room.
-- With `yields`, the room that is kept for the steps that have been called counts as taken.
CREATE OR REPLACE FUNCTION stepmeter.turn_refusal(
    payer text, bounds stepmeter.period_bounds, step jsonb, yields boolean, terms jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    cap jsonb;
    kept bigint := 0;
    in_flight bigint;
    refused jsonb;
BEGIN
    IF terms ? 'concurrent_calls' THEN
        -- A retry takes over the place of its own earlier attempt, whose worker may have died.
        SELECT count(DISTINCT h.step_key) INTO in_flight FROM stepmeter.holds h
        WHERE h.organization_id = payer AND h.expires_at > moment AND h.step_key <> (step ->> 'step_key')::uuid
            AND h.attempt_id <> 'rejected';  -- That call has ended, and only its credits are held.
        IF yields THEN
            SELECT count(*) INTO kept FROM stepmeter.turns t WHERE t.organization_id = payer AND t.is_called;
        END IF;
        IF in_flight + kept >= (terms ->> 'concurrent_calls')::bigint THEN
            RETURN jsonb_build_object('budget', 'cap', 'used', in_flight, 'held', kept, 'needed', 1,
                'limit', terms -> 'concurrent_calls', 'renews_at', NULL, 'overdue', false, 'stops_all', true);
        END IF;
    END IF;
    FOR n IN 0 .. coalesce(jsonb_array_length(terms -> 'caps'), 0) - 1 LOOP
        cap := terms -> 'caps' -> n;
        CONTINUE WHEN NOT cap ? 'takes_turns'
            OR NOT stepmeter.cap_applies(cap, step ->> 'user_id', (step ->> 'provider') || ':' || (step ->> 'model'));
        IF yields THEN
            SELECT count(*) INTO kept FROM stepmeter.turns t
            WHERE t.organization_id = payer AND t.is_called
                AND stepmeter.shares_cap(cap, step ->> 'user_id', t.user_id, t.provider || ':' || t.model);
        END IF;
        refused := stepmeter.cap_refusal(payer, bounds, cap, step, 0, kept, moment);
        IF refused IS NOT NULL THEN
            RETURN refused || jsonb_build_object('stops_all', cap ->> 'each' <> 'user' AND NOT cap ? 'models');
        END IF;
    END LOOP;
    RETURN NULL;
END $$;

-- Whether nobody could tell a workflow's step that it is called. Only a process of its own namespace can, and none
-- has looked for 30 seconds, as after the loss of that namespace. `space` is the namespace of whoever looks now.
CREATE OR REPLACE FUNCTION stepmeter.is_unattended(step_space text, asked_at timestamptz, space text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    lately constant timestamptz := now() - interval '30 seconds';
BEGIN
    IF step_space IS NULL OR step_space = space OR asked_at >= lately THEN
        RETURN false;
    END IF;
    RETURN NOT EXISTS (
        SELECT FROM stepmeter.waiter_looks l WHERE l.namespace = 'lines of ' || step_space AND l.looked_at >= lately);
END $$;

-- Calls those in a locked organization's line for whom there is room, the earliest first. A step that its own
-- user's or model's cap holds back does not hold back the others. Returns when the next such cap has room.
-- No room is kept for an unattended step, but it keeps its place, since its workers may come back.
CREATE OR REPLACE FUNCTION stepmeter.advance_line(
    payer text, bounds stepmeter.period_bounds, terms jsonb, space text, moment timestamptz
) RETURNS timestamptz LANGUAGE plpgsql AS $$
DECLARE
    most constant integer := 100;
    waiting record;
    refused jsonb;
    -- Kinds of step that have no room. Each has its place by its hash, so a look costs the same in a line of any length.
    held_back text[] := '{}';
    place integer;
    called integer := 0;
    opens_at timestamptz;
BEGIN
    DELETE FROM stepmeter.turns t WHERE t.organization_id = payer AND t.is_called AND t.expires_at < now();
    UPDATE stepmeter.turns t SET is_called = false, told_at = NULL
    WHERE t.organization_id = payer AND t.is_called AND stepmeter.is_unattended(t.namespace, t.asked_at, space);
    FOR waiting IN
        SELECT t.step_key, t.user_id, t.provider, t.model, t.platform_only, t.expires_at, t.namespace, t.asked_at,
            ARRAY[t.user_id, t.provider, t.model]::text AS kind
        FROM stepmeter.turns t WHERE t.organization_id = payer AND NOT t.is_called ORDER BY t.asked_at, t.id
    LOOP
        IF waiting.expires_at < now() THEN
            DELETE FROM stepmeter.turns t WHERE t.step_key = waiting.step_key;
            CONTINUE;
        END IF;
        place := hashtext(waiting.kind) & 1023;
        CONTINUE WHEN held_back[place] = waiting.kind
            OR stepmeter.is_unattended(waiting.namespace, waiting.asked_at, space);
        refused := stepmeter.turn_refusal(payer, bounds, to_jsonb(waiting), true, terms, moment);
        IF refused IS NULL OR terms @> '{"enforcement": "observe"}' OR (NOT waiting.platform_only AND EXISTS (
            SELECT FROM stepmeter.provider_preferences p
            WHERE p.organization_id = payer AND p.provider = waiting.provider AND p.provider_type = 'CUSTOM'))
        THEN
            UPDATE stepmeter.turns t SET is_called = true WHERE t.step_key = waiting.step_key;
            called := called + 1;
            IF called = most THEN
                RETURN moment;
            END IF;
        ELSE
            opens_at := least(opens_at, (refused ->> 'renews_at')::timestamptz);
            EXIT WHEN (refused ->> 'stops_all')::boolean;
            held_back[place] := waiting.kind;
        END IF;
    END LOOP;
    RETURN opens_at;
END $$;

-- The guard's question for a locked organization. A newcomer gets only the room that nobody in line can use.
CREATE OR REPLACE FUNCTION stepmeter.refusal_to_wait_out(
    payer text, bounds stepmeter.period_bounds, step jsonb, terms jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    yields boolean := NOT step @> '{"was_called": true}'
        AND EXISTS (SELECT FROM stepmeter.turns t WHERE t.organization_id = payer);
BEGIN
    IF yields THEN
        PERFORM stepmeter.advance_line(payer, bounds, terms, NULL, moment);
    END IF;
    RETURN stepmeter.turn_refusal(payer, bounds, step, yields, terms, moment) || '{"waits_its_turn": true}';
END $$;

-- Moves an organization's line on. `present` are the steps that wait in the process that asks, and the reply says
-- which of them are `called`. It also lists the `activities` to complete for the other called steps of a namespace,
-- and in how many `seconds` to look again. A step that has not come after `patience` seconds is listed once more.
CREATE OR REPLACE FUNCTION stepmeter.look_at_line(payer text, space text, present uuid[], rules jsonb, patience float8)
RETURNS jsonb LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan
SET lock_timeout = '250ms' SET TimeZone = 'UTC' SET jit = off AS $$
DECLARE
    organization stepmeter.organizations;
    moment timestamptz;
    terms jsonb;
    opens_at timestamptz;
    called jsonb;
    activities jsonb;
BEGIN
    -- If a crash takes this back, the same steps are called again.
    PERFORM set_config('synchronous_commit', 'off', true);
    SELECT * INTO organization FROM stepmeter.organizations o WHERE o.id = payer FOR NO KEY UPDATE;
    moment := stepmeter.now();
    terms := coalesce(rules -> 'plans' -> organization.plan, '{}');
    -- A step that waits inside its activity stays in line only while its process keeps asking for it.
    UPDATE stepmeter.turns t SET expires_at = now() + make_interval(secs => patience)
    WHERE t.step_key = ANY (present) AND t.expires_at < now() + make_interval(secs => patience * 0.75);
    opens_at := stepmeter.advance_line(payer, stepmeter.period_at(organization, moment), terms, space, moment);

    WITH told AS (
        UPDATE stepmeter.turns t SET told_at = now()
        WHERE t.organization_id = payer AND t.is_called AND t.namespace = space
            AND (t.told_at IS NULL OR t.told_at < now() - make_interval(secs => patience))
        RETURNING t.*)
    SELECT coalesce(jsonb_agg(jsonb_build_array(step_key, encode(workflow_id, 'hex'), run_id, activity_id)
        ORDER BY asked_at, id), '[]') INTO activities FROM told WHERE step_key <> ALL (present);
    -- One that has dropped out of the line is sent to the guard too, and joins again from there.
    SELECT coalesce(jsonb_agg(replace(step::text, '-', '')), '[]') INTO called FROM unnest(present) step
    WHERE NOT EXISTS (SELECT FROM stepmeter.turns t WHERE t.step_key = step AND NOT t.is_called);
    RETURN jsonb_build_object(
        'called', called, 'activities', activities, 'seconds', extract(epoch FROM opens_at - moment));
END $$;

-- The organizations that have a line in a namespace, unless another worker has asked in the last `pause_seconds`.
CREATE OR REPLACE FUNCTION stepmeter.lines_to_look_at(space text, pause_seconds float8) RETURNS jsonb
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM stepmeter.turns t WHERE t.namespace = space) THEN
        RETURN '[]';
    END IF;
    PERFORM set_config('synchronous_commit', 'off', true);
    INSERT INTO stepmeter.waiter_looks AS l VALUES ('lines of ' || space, now())
    ON CONFLICT (namespace) DO UPDATE SET looked_at = now()
        WHERE abs(extract(epoch FROM now() - l.looked_at)) >= pause_seconds;
    IF NOT FOUND THEN
        RETURN '[]';
    END IF;
    RETURN (SELECT coalesce(jsonb_agg(DISTINCT t.organization_id), '[]') FROM stepmeter.turns t WHERE t.namespace = space);
END $$;
