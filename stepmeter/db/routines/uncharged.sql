-- Notes an answer that the platform pays its provider for, although nobody is charged for it: another attempt
-- was charged first, or this one was given up. Noting the same attempt again changes nothing.
--
-- A step's attempts are told apart by the microsecond at which the guard admitted them, which the journal keeps as
-- `ran_at`. A step that was compacted has lost that, so only an attempt that began after its charge counts as
-- another. Usage that was handed in met no guard, and sending it again is no second call.
CREATE OR REPLACE FUNCTION stepmeter.note_uncharged(entry jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    this_step uuid := entry ->> 'step_key';
    admitted_at timestamptz := entry #>> '{ticket,ran_at}';
BEGIN
    IF entry ->> 'provider_type' <> 'SYSTEM' OR admitted_at IS NULL OR entry #> '{ticket,starts_at}' IS NULL THEN
        RETURN;
    END IF;
    INSERT INTO stepmeter.uncharged_calls
    SELECT admitted_at, this_step, entry ->> 'provider', entry ->> 'model',
        (entry #>> '{usage,input_tokens}')::bigint, (entry #>> '{usage,output_tokens}')::bigint,
        (entry #>> '{usage,cache_read_tokens}')::bigint, (entry #>> '{usage,cache_write_tokens}')::bigint,
        (entry #>> '{usage,reasoning_tokens}')::bigint, (entry ->> 'cost_usd')::numeric,
        entry @> '{"cost_is_estimated": true}' AND entry ->> 'cost_usd' IS NOT NULL
    WHERE NOT EXISTS (
        SELECT FROM stepmeter.journal j WHERE j.step_key = this_step
            AND (j.ran_at = admitted_at OR (j.ran_at = j.recorded_at AND admitted_at < j.recorded_at)))
    ON CONFLICT DO NOTHING;
END $$;
