-- Takes the locks that the revision needs, all together, before anything changes. Workers go on beside `migrate`
-- and queue behind it, so it never waits long: if a table is busy, it lets go of the others and asks again.
-- That also keeps it out of a deadlock with a commit, which reads the journal before it locks an organization.
DO $$
DECLARE
    usual_timeout text := current_setting('lock_timeout');
    most_attempts constant integer := 20;
BEGIN
    PERFORM set_config('lock_timeout', '200ms', true);
    FOR attempt IN 1 .. most_attempts LOOP
        BEGIN
            LOCK stepmeter.organizations, stepmeter.journal, stepmeter.periods, stepmeter.grants,
                stepmeter.usage_rows, stepmeter.user_spending, stepmeter.workflow_spending,
                stepmeter.holds, stepmeter.stripe_subjects, stepmeter.stripe_events, stepmeter.revenue,
                stepmeter.runs, stepmeter.incidents;
            EXIT;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            IF attempt = most_attempts THEN
                RAISE;
            END IF;
            PERFORM pg_sleep(0.3);
        END;
    END LOOP;
    PERFORM set_config('lock_timeout', usual_timeout, true);
END $$;
