-- Puts an alert in the outbox for each threshold that the present period has newly reached. True if there was one.
-- A threshold that an observed charge has reached is not alerted, then or later.
CREATE OR REPLACE FUNCTION stepmeter.record_alerts(
    period stepmeter.periods, ceiling bigint, is_observed boolean, rules jsonb, moment timestamptz
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    spent numeric := stepmeter.allowance_used(period);
BEGIN
    IF is_observed THEN
        UPDATE stepmeter.periods p SET observed_up_to = spent
        WHERE p.organization_id = period.organization_id AND p.id = period.id;
        RETURN false;
    END IF;
    -- The thresholds come sorted, so most steps are done after a look at the first.
    IF ceiling > 0 AND spent * 100 >= ceiling * (rules #>> '{thresholds,0}')::numeric THEN
        INSERT INTO stepmeter.alerts (organization_id, period_id, threshold, used, credit_limit, created_at)
        SELECT period.organization_id, period.id, percent::integer, spent, ceiling, moment
        FROM jsonb_array_elements_text(rules -> 'thresholds') percent
        WHERE spent * 100 >= ceiling * percent::numeric
            AND period.observed_up_to::numeric * 100 < ceiling * percent::numeric
        ON CONFLICT DO NOTHING;
        RETURN FOUND;
    END IF;
    RETURN false;
END $$;
