-- A step's row in the journal: finding it, writing it, and reading which sources paid for it.

-- The reply for a step that has been charged before, or NULL if it has not. It keeps `answer` if none is kept.
CREATE OR REPLACE FUNCTION stepmeter.earlier_charge(entry jsonb, answer bytea) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    this_step uuid := entry ->> 'step_key';
    earlier record;
BEGIN
    SELECT j.credits, j.answer INTO earlier FROM stepmeter.journal j WHERE j.step_key = this_step;
    IF NOT FOUND AND EXISTS (SELECT FROM stepmeter.compacted(entry ->> 'organization_id', this_step)) THEN
        SELECT * INTO earlier FROM stepmeter.recall(entry);
    END IF;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    IF earlier.answer IS NULL AND earlier_charge.answer IS NOT NULL THEN
        UPDATE stepmeter.journal j SET answer = earlier_charge.answer WHERE j.step_key = this_step;
    END IF;
    RETURN jsonb_build_object(
        'outcome', 'duplicate', 'credits', earlier.credits, 'answer', encode(earlier.answer, 'base64'));
END $$;

-- Whether the answers that a run has been charged for since it scheduled this step leave room for the step's own
-- in the run's history. `activities/room.py` works out the entry's `room`, and leaves it out for a small answer.
CREATE OR REPLACE FUNCTION stepmeter.has_room(entry jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    this_run text := entry ->> 'run_id';
    scheduled_at timestamptz := (entry #>> '{ticket,ran_at}')::timestamptz
        - make_interval(secs => (entry #>> '{room,waited_seconds}')::float8);
BEGIN
    RETURN (entry #>> '{room,left_bytes}')::bigint >= (
        SELECT coalesce(sum(j.history_bytes), 0) FROM stepmeter.journal j
        WHERE j.run_id = this_run AND j.committed_at IS NULL AND j.recorded_at > scheduled_at);
END $$;

-- Writes a step with its split, and returns its credits. The usual split, all from the allowance, is left NULL.
CREATE OR REPLACE FUNCTION stepmeter.write_step(
    entry jsonb, answer bytea, period_id bigint, shares stepmeter.source[], step_time timestamptz, moment timestamptz
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    charge bigint := entry ->> 'credits';
    split jsonb;
    root_id bytea;
    root_run text;
BEGIN
    IF cardinality(shares) > 1 OR (shares[1]).source <> 'allowance' OR (shares[1]).is_unlimited
        OR (shares[1]).rolled_from IS NOT NULL
    THEN
        split := jsonb_strip_nulls(to_jsonb(shares));
    END IF;
    IF entry ->> 'root' IS NULL THEN
        -- Release 0.2 tells only the guard of the outermost workflow, and knows only its first run.
        root_run := nullif(entry #>> '{ticket,root_scope}', entry ->> 'run_id');
    ELSIF entry #>> '{root,run_id}' <> entry ->> 'run_id' THEN
        root_id := decode(entry #>> '{root,workflow_id_hex}', 'hex');
        root_run := entry #>> '{root,run_id}';
    END IF;
    INSERT INTO stepmeter.journal (
        step_key, organization_id, period_id, user_id, provider, model, model_type, provider_type,
        credential_source, source, source_id, input_tokens, output_tokens, cache_read_tokens,
        cache_write_tokens, reasoning_tokens, cost_usd, credits, response_time_ms, namespace, workflow_id,
        run_id, is_local, answer, ran_at, recorded_at, cost_is_estimated, split, team, budgets, idempotency_key,
        root_workflow_id, root_run_id, refundable_run_id, history_bytes)
    VALUES (
        (entry ->> 'step_key')::uuid, entry ->> 'organization_id', period_id, entry ->> 'user_id',
        entry ->> 'provider', entry ->> 'model', entry ->> 'model_type', entry ->> 'provider_type',
        entry ->> 'credential_source', entry ->> 'source', entry ->> 'source_id',
        (entry #>> '{usage,input_tokens}')::bigint, (entry #>> '{usage,output_tokens}')::bigint,
        (entry #>> '{usage,cache_read_tokens}')::bigint, (entry #>> '{usage,cache_write_tokens}')::bigint,
        (entry #>> '{usage,reasoning_tokens}')::bigint, (entry ->> 'cost_usd')::numeric, charge,
        (entry ->> 'response_time_ms')::bigint, entry ->> 'namespace', decode(entry ->> 'workflow_id_hex', 'hex'),
        entry ->> 'run_id', (entry ->> 'is_local')::boolean, answer, step_time, moment,
        entry @> '{"cost_is_estimated": true}' AND entry ->> 'cost_usd' IS NOT NULL, split, entry ->> 'team',
        CASE WHEN entry #> '{ticket,budgets}' <> '{}'
            THEN ARRAY(SELECT jsonb_object_keys(entry #> '{ticket,budgets}')) END,
        entry ->> 'idempotency_key', root_id, root_run, entry #>> '{refundable,run_id}',
        (entry ->> 'history_bytes')::integer);
    RETURN charge;
END $$;

-- The sources that paid for a step, from its `split` and `credits`. The call is counted with the first of them.
-- A step that cost nothing has one share with no source. A step from before the books has no share at all.
CREATE OR REPLACE FUNCTION stepmeter.shares(split jsonb, charge bigint) RETURNS TABLE (
    source text, credits bigint, is_unlimited boolean, grant_id bigint, refill text, rolled_from bigint,
    expires_at timestamptz, models text[], calls integer)
LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN split IS NOT NULL THEN s.source WHEN charge > 0 THEN 'allowance' END,
        coalesce(s.credits, charge), s.is_unlimited, s.grant_id, s.refill, s.rolled_from, s.expires_at, s.models,
        (s.ordinality = 1)::integer
    FROM jsonb_populate_recordset(NULL::stepmeter.source, coalesce(split, '[{}]')) WITH ORDINALITY s
$$;
