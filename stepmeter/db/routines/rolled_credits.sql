-- Spends the credits that `rollover.sql` has rolled, and refunds to them.

-- The moment that decides which rolled credits a period can spend. A period that awaits its renewal keeps those
-- that it had at its end.
CREATE OR REPLACE FUNCTION stepmeter.within_period(period stepmeter.periods, moment timestamptz) RETURNS timestamptz
LANGUAGE sql STABLE AS $$
    SELECT least(greatest(moment, period.starts_at), period.ends_at - interval '1 microsecond')
$$;

CREATE OR REPLACE FUNCTION stepmeter.rollover_source(lot stepmeter.rollovers) RETURNS stepmeter.source
LANGUAGE sql IMMUTABLE AS $$
    SELECT ROW('rollover', lot.credits - lot.spent - lot.forfeited, NULL, NULL, NULL, lot.period_id, lot.expires_at,
        NULL)::stepmeter.source
$$;

-- The rolled credits that the present period can spend at a moment, the oldest first.
CREATE OR REPLACE FUNCTION stepmeter.rollover_sources(
    organization stepmeter.organizations, period stepmeter.periods, moment timestamptz
) RETURNS stepmeter.source[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    last stepmeter.unrolled_period := jsonb_populate_record(NULL::stepmeter.unrolled_period, organization.unrolled_period);
    listed stepmeter.source[] := '{}';
    lot stepmeter.rollovers;
BEGIN
    FOREACH lot IN ARRAY stepmeter.rollovers_at(organization, last, stepmeter.period_at(organization, moment), NULL) LOOP
        CONTINUE WHEN lot.credits = lot.spent + lot.forfeited OR lot.expires_at <= stepmeter.within_period(period, moment);
        listed := listed || stepmeter.rollover_source(lot);
    END LOOP;
    RETURN listed;
END $$;

-- What pays for a step of an earlier period, in place of the rolled credits and the allowance. First comes what did
-- not roll on: credits that were there when it ran and have expired since, and the rest of its own allowance. Then
-- comes what rolled from its period, and then what the present period has.
CREATE OR REPLACE FUNCTION stepmeter.late_sources(
    organization stepmeter.organizations, period stepmeter.periods, ceiling bigint, present stepmeter.periods,
    rules jsonb, step_time timestamptz
) RETURNS stepmeter.source[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    present_moment timestamptz := stepmeter.within_period(present, stepmeter.now());
    loan stepmeter.source := stepmeter.allowance_source(present, stepmeter.limit_of(organization, rules));
BEGIN
    loan.rolled_from := CASE WHEN loan.is_unlimited IS NULL THEN present.id END;
    RETURN ARRAY(
            SELECT stepmeter.rollover_source(r) FROM stepmeter.rollovers r
            WHERE r.organization_id = organization.id AND r.period_id <> period.id AND r.ended_at <= step_time
                AND r.expires_at > stepmeter.within_period(period, step_time) AND r.expires_at <= present_moment
            ORDER BY r.ended_at, r.period_id)
        || stepmeter.allowance_source(period, ceiling)
        || ARRAY(
            SELECT stepmeter.rollover_source(r) FROM stepmeter.rollovers r
            WHERE r.organization_id = organization.id
                AND (r.period_id = period.id OR r.expires_at IS NULL OR r.expires_at > present_moment)
            ORDER BY r.period_id <> period.id, r.ended_at, r.period_id)
        || loan;
END $$;

-- The limit with which an earlier period ended, for usage that no guard saw. NULL if it is before all history.
CREATE OR REPLACE FUNCTION stepmeter.past_limit(period stepmeter.periods) RETURNS bigint LANGUAGE sql STABLE AS $$
    SELECT coalesce(
        (SELECT c.credit_limit FROM stepmeter.allowance_changes c
            WHERE c.organization_id = period.organization_id AND c.quota_type = period.quota_type
                AND c.period_start <= period.starts_at AND c.changed_at < period.ends_at
            ORDER BY c.changed_at DESC, c.id DESC LIMIT 1),
        (SELECT c.credit_limit FROM stepmeter.allowance_changes c
            WHERE c.organization_id = period.organization_id AND c.quota_type = period.quota_type
                AND c.period_start <= period.starts_at
            ORDER BY c.id DESC LIMIT 1))
$$;

-- Takes a share from another period's credits: those that rolled over from it, or its allowance for a late step.
CREATE OR REPLACE FUNCTION stepmeter.spend_other_period(payer text, share stepmeter.source) RETURNS bigint
LANGUAGE plpgsql AS $$
BEGIN
    IF share.source = 'rollover' THEN
        UPDATE stepmeter.rollovers r SET spent = r.spent + share.credits
        WHERE r.organization_id = payer AND r.period_id = share.rolled_from;
    ELSE
        UPDATE stepmeter.periods p SET lent = p.lent + share.credits
        WHERE p.organization_id = payer AND p.id = share.rolled_from;
    END IF;
    RETURN share.credits;
END $$;

-- The reverse, for a refund. False if those credits have expired or been forfeited.
CREATE OR REPLACE FUNCTION stepmeter.return_to_other_period(
    organization stepmeter.organizations, charge stepmeter.entries, owed bigint, moment timestamptz
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    present stepmeter.periods := stepmeter.period_row(organization.id, stepmeter.period_at(organization, moment));
BEGIN
    IF charge.source = 'rollover' THEN
        UPDATE stepmeter.rollovers r SET spent = r.spent - owed
        WHERE r.organization_id = organization.id AND r.period_id = charge.rolled_from
            AND (r.expires_at IS NULL OR r.expires_at > stepmeter.within_period(present, moment));
    ELSE
        UPDATE stepmeter.periods p SET lent = p.lent - owed
        WHERE p.organization_id = organization.id AND p.id = charge.rolled_from AND p.id = present.id;
    END IF;
    RETURN FOUND;
END $$;
