-- Puts an alert in the outbox for each threshold that the present period has newly reached. True if there was one.
CREATE OR REPLACE FUNCTION stepmeter.record_alerts(
    period stepmeter.periods, ceiling bigint, rules jsonb, moment timestamptz
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    spent numeric := stepmeter.allowance_used(period);
BEGIN
    -- The thresholds come sorted, so most steps are done after a look at the first.
    IF ceiling > 0 AND spent * 100 >= ceiling * (rules #>> '{thresholds,0}')::numeric THEN
        INSERT INTO stepmeter.alerts (organization_id, period_id, threshold, used, credit_limit, created_at)
        SELECT period.organization_id, period.id, percent::integer, spent, ceiling, moment
        FROM jsonb_array_elements_text(rules -> 'thresholds') percent
        WHERE spent * 100 >= ceiling * percent::numeric
        ON CONFLICT DO NOTHING;
        RETURN FOUND;
    END IF;
    RETURN false;
END $$;
