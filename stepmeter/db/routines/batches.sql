-- Guard, track and commit for several callers in one statement; `db/batches.py` is the other half.
--
-- `calls` is a list of [argument, length of its part of `blob`], and the result a list of replies. A call whose
-- organization someone else has locked gets {"busy": organization}. Only `awaited` is waited for.

-- Locks the organizations that are free, and returns the others.
CREATE OR REPLACE FUNCTION stepmeter.busy_among(payers text[], awaited text) RETURNS text[]
LANGUAGE plpgsql AS $$
DECLARE
    locked text[];
BEGIN
    IF awaited = ANY (payers) THEN
        PERFORM FROM stepmeter.organizations o WHERE o.id = awaited FOR NO KEY UPDATE;
    END IF;
    locked := ARRAY(
        SELECT o.id FROM stepmeter.organizations o WHERE o.id = ANY (payers) FOR NO KEY UPDATE SKIP LOCKED);
    IF locked @> payers THEN
        RETURN '{}';
    END IF;
    RETURN ARRAY(SELECT o.id FROM stepmeter.organizations o WHERE o.id = ANY (payers) AND o.id <> ALL (locked));
END $$;

-- Makes this transaction wait for the disk, whatever the server's default. A stronger default stands.
CREATE OR REPLACE FUNCTION stepmeter.make_durable() RETURNS text LANGUAGE sql AS $$
    SELECT CASE WHEN current_setting('synchronous_commit') = 'off'
        THEN set_config('synchronous_commit', 'on', true) END
$$;

CREATE OR REPLACE FUNCTION stepmeter.guard_batch(calls jsonb, blob bytea, rules jsonb, awaited text) RETURNS jsonb
LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan SET lock_timeout = '1s'
SET TimeZone = 'UTC' SET jit = off AS $$
DECLARE
    step jsonb;
    reply jsonb;
    replies jsonb[] := '{}';
    busy text[] := '{}';
    is_tracking boolean := rules ->> 'tracking';
    cannot_record boolean := is_tracking AND NOT (
        has_table_privilege('stepmeter.journal', 'INSERT') AND has_table_privilege('stepmeter.periods', 'INSERT')
        AND has_table_privilege('stepmeter.periods', 'UPDATE') AND has_table_privilege('stepmeter.holds', 'DELETE')
        AND has_table_privilege('stepmeter.organizations', 'UPDATE'));
BEGIN
    IF rules @? '$.**.enforcement ? (@ == "strict")' OR rules @? '$.plans.*.locks' THEN
        PERFORM stepmeter.make_durable();
        busy := stepmeter.busy_among(ARRAY(
            SELECT o.id FROM stepmeter.organizations o
            WHERE o.id = ANY (ARRAY(SELECT c #>> '{0,organization_id}' FROM jsonb_array_elements(calls) c))
                AND (coalesce(rules -> 'plans' -> o.plan ->> 'enforcement', rules ->> 'enforcement') = 'strict'
                    OR rules -> 'plans' -> o.plan ? 'locks')
        ), awaited);
    END IF;
    FOR n IN 0 .. jsonb_array_length(calls) - 1 LOOP
        step := calls -> n -> 0;
        IF step ->> 'organization_id' = ANY (busy) THEN
            reply := jsonb_build_object('busy', step -> 'organization_id');
        ELSE
            reply := stepmeter.guard(step, rules);
        END IF;
        -- No call is admitted whose answer could not be recorded.
        IF is_tracking AND reply ->> 'outcome' = 'admitted' THEN
            IF current_setting('transaction_read_only')::boolean THEN
                RAISE read_only_sql_transaction;
            ELSIF cannot_record THEN
                RAISE insufficient_privilege USING MESSAGE = 'permission denied to write to the tables of stepmeter';
            END IF;
        END IF;
        replies := replies || reply;
    END LOOP;
    RETURN to_jsonb(replies);
END $$;

CREATE OR REPLACE FUNCTION stepmeter.track_batch(calls jsonb, blob bytea, rules jsonb, awaited text) RETURNS jsonb
LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan SET lock_timeout = '1s'
SET TimeZone = 'UTC' SET jit = off AS $$
DECLARE
    entry jsonb;
    size integer;
    place integer := 1;
    replies jsonb[] := '{}';
    busy text[] := stepmeter.busy_among(
        ARRAY(SELECT c #>> '{0,organization_id}' FROM jsonb_array_elements(calls) c), awaited);
    durability text := stepmeter.make_durable();
BEGIN
    FOR n IN 0 .. jsonb_array_length(calls) - 1 LOOP
        entry := calls -> n -> 0;
        size := calls -> n ->> 1;
        IF entry ->> 'organization_id' = ANY (busy) THEN
            replies := replies || jsonb_build_object('busy', entry -> 'organization_id');
        ELSE
            replies := replies || stepmeter.track(entry, nullif(substr(blob, place, size), ''), rules);
        END IF;
        place := place + size;
    END LOOP;
    RETURN to_jsonb(replies);
END $$;

CREATE OR REPLACE FUNCTION stepmeter.commit_batch(calls jsonb, blob bytea, rules jsonb, awaited text) RETURNS jsonb
LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan SET lock_timeout = '1s'
SET TimeZone = 'UTC' SET jit = off AS $$
DECLARE
    run jsonb;
    busy text[];
    replies jsonb[] := '{}';
BEGIN
    -- It need not wait for the disk: if a crash takes it back, the entries are pending again for the sweep.
    PERFORM set_config('synchronous_commit', 'off', true);
    IF awaited IS NOT NULL THEN
        PERFORM stepmeter.busy_among(ARRAY[awaited], awaited);
    END IF;
    FOR n IN 0 .. jsonb_array_length(calls) - 1 LOOP
        run := calls -> n -> 0;
        busy := stepmeter.busy_among(ARRAY(
            SELECT DISTINCT j.organization_id FROM (
                SELECT organization_id FROM stepmeter.journal WHERE run_id = run ->> 'id' AND committed_at IS NULL
                LIMIT (run ->> 'slice')::integer) j), NULL);
        IF busy <> '{}' THEN
            replies := replies || jsonb_build_object('busy', busy[1]);
        ELSE
            replies := replies || jsonb_build_object('taken', stepmeter.commit_run(
                run ->> 'id', (run ->> 'recorded_before')::timestamptz, run ->> 'erase', (run ->> 'slice')::integer));
        END IF;
    END LOOP;
    RETURN to_jsonb(replies);
END $$;
