-- An attempt can outlive its timeout on a worker that has stalled. Nobody waits for its answer then, so it
-- must not be charged. Whoever gives up on a step's attempts says so here, and guard and track look.
--
-- Giving up and charging take turns on a lock of the step's own, so that one of them comes first and the
-- other sees it. Attempts are told apart by when they started, in seconds since 1970.

CREATE OR REPLACE FUNCTION stepmeter.lock_step(step uuid) RETURNS void LANGUAGE sql AS $$
    SELECT pg_advisory_xact_lock(uuid_hash_extended(step, 0))
$$;

CREATE OR REPLACE FUNCTION stepmeter.given_up(step uuid, started_at float8) RETURNS SETOF stepmeter.given_up_steps
LANGUAGE sql STABLE AS $$
    SELECT * FROM stepmeter.given_up_steps g WHERE g.step_key = step AND to_timestamp(started_at) < g.started_before
$$;

-- Returns the step's kept answer. Without one, no attempt that started before `moment` will be charged.
CREATE OR REPLACE FUNCTION stepmeter.give_up(step uuid, moment float8) RETURNS bytea
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    kept bytea;
BEGIN
    PERFORM stepmeter.lock_step(step), stepmeter.make_durable();
    SELECT j.answer INTO kept FROM stepmeter.journal j WHERE j.step_key = step;
    IF current_setting('transaction_read_only')::boolean THEN
        RETURN kept;
    ELSIF FOUND THEN
        -- A workflow asks in a local activity, which runs again if Temporal turns its task down. The commit at the
        -- end of that task must leave the answer, as it does a local step's.
        UPDATE stepmeter.journal j SET is_local = true WHERE j.step_key = step AND NOT j.is_local;
    ELSE
        INSERT INTO stepmeter.given_up_steps AS g VALUES (step, to_timestamp(moment))
        ON CONFLICT (step_key) DO UPDATE SET started_before = greatest(g.started_before, excluded.started_before);
    END IF;
    RETURN kept;
END $$;
