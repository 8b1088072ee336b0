-- Commits up to `slice` of a run's pending steps, and returns how many. A step is taken once, so calling again is harmless.
--
-- `erase` says which kept answers go: 'all' once the run has closed; 'remote' as it completes, because a
-- completion that Temporal turns down runs its local steps again; 'none' while it is still running.
CREATE OR REPLACE FUNCTION stepmeter.commit_run(run text, recorded_before timestamptz, erase text, slice integer)
RETURNS integer LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    steps uuid[];
    payers text[];
    taken integer := 0;
BEGIN
    SELECT array_agg(j.step_key), array_agg(DISTINCT j.organization_id) INTO steps, payers
    FROM (
        SELECT step_key, organization_id FROM stepmeter.journal
        WHERE run_id = run AND committed_at IS NULL AND (recorded_before IS NULL OR recorded_at < recorded_before)
        LIMIT slice) j;

    IF steps IS NOT NULL THEN
        PERFORM FROM stepmeter.organizations o WHERE o.id = ANY (payers) ORDER BY o.id FOR NO KEY UPDATE;
        taken := stepmeter.commit_steps(steps, run, erase);
    END IF;

    IF erase <> 'none' THEN
        UPDATE stepmeter.journal SET answer = NULL WHERE step_key = ANY (ARRAY(
            SELECT step_key FROM stepmeter.journal
            WHERE run_id = run AND committed_at IS NOT NULL AND answer IS NOT NULL
                AND (erase = 'all' OR NOT is_local)
            FOR NO KEY UPDATE SKIP LOCKED));
    END IF;
    RETURN taken;
END $$;

-- Folds some steps of one run into usage rows, the books' entries and the run's total, and moves their credits from
-- `pending` to `used`. Returns how many were still pending. The caller holds their organizations' locks.
CREATE OR REPLACE FUNCTION stepmeter.commit_steps(steps uuid[], run text, erase text)
RETURNS integer LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    taken integer;
BEGIN
    WITH committed AS (
        UPDATE stepmeter.journal j
        SET committed_at = stepmeter.now(),
            answer = CASE WHEN erase = 'none' OR (erase = 'remote' AND j.is_local) THEN j.answer END
        -- Not `IS NULL`, which would tempt the planner to walk every run's pending entries.
        WHERE j.step_key = ANY (steps) AND num_nulls(j.committed_at) = 1
        RETURNING j.*
    ), usage AS (
        INSERT INTO stepmeter.usage_rows (
            created_at, organization_id, period_id, user_id, team, provider, model, model_type, provider_type,
            credential_source, source, source_id, calls, unpriced_calls, input_tokens, output_tokens,
            total_tokens, cache_read_tokens, cache_write_tokens, reasoning_tokens, cost_usd, credits,
            response_time_ms, estimated_calls, workflow_id, run_id, root_workflow_id)
        SELECT min(ran_at), organization_id, period_id, user_id, team, provider, model, model_type, provider_type,
            credential_source, source, source_id, count(*), count(*) - count(cost_usd), sum(input_tokens),
            sum(output_tokens),
            coalesce(sum(input_tokens) + sum(output_tokens), sum(input_tokens), sum(output_tokens)),
            sum(cache_read_tokens), sum(cache_write_tokens), sum(reasoning_tokens), sum(cost_usd),
            sum(credits), sum(response_time_ms), count(*) FILTER (WHERE cost_is_estimated),
            workflow_id, CASE WHEN workflow_id <> '' THEN run END, root_workflow_id
        FROM committed
        GROUP BY organization_id, period_id, user_id, team, provider, model, model_type, provider_type,
            credential_source, source, source_id, workflow_id, root_workflow_id, (ran_at AT TIME ZONE 'UTC')::date
    ), booked AS (
        INSERT INTO stepmeter.entries (
            kind, recorded_at, ran_at, credits, calls, organization_id, period_id, source, is_unlimited,
            grant_id, refill, rolled_from, expires_at, models, user_id, team, provider, model, budgets,
            idempotency_key, namespace, workflow_id, run_id, root_workflow_id, root_run_id, refundable_run_id)
        SELECT 'charge', min(recorded_at), min(ran_at), -sum(s.credits), sum(s.calls), organization_id,
            period_id, s.source, is_unlimited, grant_id, refill, rolled_from, expires_at, models, user_id, team,
            provider, model, budgets, idempotency_key, namespace, nullif(workflow_id, ''), run,
            root_workflow_id, root_run_id, refundable_run_id
        FROM committed j, stepmeter.shares(j.split, j.credits) s
        GROUP BY organization_id, period_id, s.source, is_unlimited, grant_id, refill, rolled_from, expires_at,
            models, user_id, team, provider, model, budgets, idempotency_key, namespace, workflow_id,
            root_workflow_id, root_run_id, refundable_run_id, (recorded_at AT TIME ZONE 'UTC')::date
    ), listed AS (
        INSERT INTO stepmeter.runs (
            last_step_at, credits, steps, organization_id, namespace, workflow_id, run_id, workflow, user_ids)
        SELECT max(recorded_at), sum(credits), count(*), organization_id, namespace, workflow_id, run,
            min(source_id) FILTER (WHERE source = 'workflow'),
            array_agg(DISTINCT user_id) FILTER (WHERE user_id IS NOT NULL)
        FROM committed WHERE workflow_id IS NOT NULL GROUP BY organization_id, namespace, workflow_id
    ), moved AS (
        UPDATE stepmeter.periods p SET pending = p.pending - e.credits, used = p.used + e.credits
        FROM (SELECT organization_id, period_id, sum(credits) AS credits FROM committed GROUP BY 1, 2) e
        WHERE p.organization_id = e.organization_id AND p.id = e.period_id
    )
    SELECT count(*) INTO taken FROM committed;
    RETURN taken;
END $$;
