-- A day after it was recorded, a committed entry moves from `journal` to `charged_steps`, which keeps only
-- what stops a second charge. Look in `journal` first: an entry that is moving is then found in one of them.

-- Moves up to `slice` entries, and returns how many.
CREATE OR REPLACE FUNCTION stepmeter.compact(recorded_before timestamptz, slice integer) RETURNS integer
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    taken integer;
BEGIN
    WITH moved AS (
        DELETE FROM stepmeter.journal WHERE step_key = ANY (ARRAY(
            SELECT step_key FROM stepmeter.journal
            WHERE recorded_at < recorded_before AND committed_at IS NOT NULL AND answer IS NULL
            ORDER BY recorded_at LIMIT slice FOR UPDATE SKIP LOCKED))
        RETURNING step_key, period_id, credits, recorded_at)
    -- Whole hours, rounded up, because an index stores a repeated value once.
    INSERT INTO stepmeter.charged_steps
    SELECT step_key, period_id, credits, date_trunc('hour', recorded_at - interval '1 microsecond', 'UTC') + interval '1 hour'
    FROM moved
    ON CONFLICT (step_key) DO UPDATE
    SET period_id = excluded.period_id, credits = excluded.credits, recorded_hour = excluded.recorded_hour;
    GET DIAGNOSTICS taken = ROW_COUNT;
    RETURN taken;
END $$;

-- The compacted charge of a step, if it has one.
CREATE OR REPLACE FUNCTION stepmeter.compacted(payer text, step uuid) RETURNS SETOF stepmeter.charged_steps
LANGUAGE sql STABLE AS $$
    SELECT c.* FROM stepmeter.charged_steps c
    WHERE c.step_key = step
        AND EXISTS (SELECT FROM stepmeter.periods p WHERE p.organization_id = payer AND p.id = c.period_id)
$$;

-- Brings a compacted step back into the journal, as committed, so that a late attempt's answer can be kept.
CREATE OR REPLACE FUNCTION stepmeter.recall(entry jsonb) RETURNS TABLE (credits bigint, answer bytea)
LANGUAGE sql AS $$
    INSERT INTO stepmeter.journal (
        step_key, organization_id, period_id, provider, model, model_type, provider_type, credential_source,
        source, credits, run_id, is_local, ran_at, recorded_at, committed_at)
    SELECT c.step_key, entry ->> 'organization_id', c.period_id, entry ->> 'provider', entry ->> 'model',
        entry ->> 'model_type', 'SYSTEM', 'SYSTEM', entry ->> 'source', c.credits, entry ->> 'run_id',
        (entry ->> 'is_local')::boolean, c.recorded_hour, c.recorded_hour, stepmeter.now()
    FROM stepmeter.compacted(entry ->> 'organization_id', (entry ->> 'step_key')::uuid) c
    RETURNING credits, answer
$$;
