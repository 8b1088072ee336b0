-- A plan's refills. Nothing is written when one comes: what is left is its credits, less what it has paid.

-- What is left at a moment of each refill that pays for a model. The rules come in the order of spending.
CREATE OR REPLACE FUNCTION stepmeter.refill_sources(
    period stepmeter.periods, refills jsonb, model text, moment timestamptz
) RETURNS stepmeter.source[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    listed stepmeter.source[] := '{}';
    rule jsonb;
    refill stepmeter.source;
    paid bigint;
BEGIN
    IF moment >= period.ends_at THEN
        RETURN listed;
    END IF;
    refill.source := 'refill';
    FOR n IN 0 .. jsonb_array_length(refills) - 1 LOOP
        rule := refills -> n;
        refill.models := stepmeter.model_list(rule -> 'models');
        CONTINUE WHEN model IS NOT NULL AND NOT stepmeter.model_matches(refill.models, model);
        refill.refill := rule ->> 'name';
        refill.credits := rule ->> 'credits';
        refill.expires_at := period.ends_at;
        IF rule ->> 'every' <> 'month' THEN
            -- A day's or a week's count goes on through a new period.
            refill.expires_at := stepmeter.next_refill(rule ->> 'every', moment);
            SELECT coalesce(sum(r.credits), 0) INTO paid FROM stepmeter.refill_spending r
            WHERE r.organization_id = period.organization_id AND r.expires_at = refill.expires_at
                AND r.refill = rule ->> 'name';
            refill.credits := refill.credits - paid;
        END IF;
        IF rule ->> 'every' = 'month' OR rule ? 'monthly_cap' THEN
            SELECT coalesce(sum(r.credits), 0) INTO paid FROM stepmeter.refill_spending r
            WHERE r.organization_id = period.organization_id AND r.period_id = period.id
                AND r.refill = rule ->> 'name';
            refill.credits := least(
                refill.credits - CASE WHEN rule ->> 'every' = 'month' THEN paid ELSE 0 END,
                (rule ->> 'monthly_cap')::bigint - paid);
        END IF;
        refill.credits := greatest(refill.credits, 0);
        listed := listed || refill;
    END LOOP;
    RETURN listed;
END $$;

-- The start of the next day or week in UTC. A week starts on Monday.
CREATE OR REPLACE FUNCTION stepmeter.next_refill(every text, moment timestamptz) RETURNS timestamptz
LANGUAGE sql STABLE AS $$
    SELECT date_trunc(every, moment, 'UTC') + CASE every WHEN 'day' THEN interval '24 hours' ELSE interval '168 hours' END
$$;

CREATE OR REPLACE FUNCTION stepmeter.spend_refill(period stepmeter.periods, share stepmeter.source) RETURNS bigint
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO stepmeter.refill_spending AS r (organization_id, period_id, refill, expires_at, credits)
    VALUES (period.organization_id, period.id, share.refill, share.expires_at, share.credits)
    ON CONFLICT (organization_id, period_id, refill, expires_at) DO UPDATE SET credits = r.credits + share.credits;
    RETURN share.credits;
END $$;

-- Gives a refunded charge's credits back to its refill. False if that refill has lapsed, or left the plan.
CREATE OR REPLACE FUNCTION stepmeter.return_to_refill(
    organization stepmeter.organizations, charge stepmeter.entries, owed bigint, rules jsonb, moment timestamptz
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    present stepmeter.periods := stepmeter.period_row(organization.id, stepmeter.period_at(organization, moment));
BEGIN
    UPDATE stepmeter.refill_spending r SET credits = r.credits - owed
    FROM jsonb_array_elements(rules -> 'plans' -> organization.plan -> 'refills') rule
    WHERE (r.organization_id, r.period_id, r.refill, r.expires_at)
            = (organization.id, charge.period_id, charge.refill, charge.expires_at)
        AND rule ->> 'name' = r.refill AND moment < present.ends_at
        AND CASE WHEN rule ->> 'every' = 'month' THEN r.period_id = present.id ELSE moment < r.expires_at END;
    RETURN FOUND;
END $$;

-- When a refill or a renewal next gives a refused step the `needed` credits, if nothing is spent until then.
-- NULL if neither does.
CREATE OR REPLACE FUNCTION stepmeter.next_room(
    organization stepmeter.organizations, period stepmeter.periods, model text, needed bigint, rules jsonb,
    moment timestamptz
) RETURNS timestamptz LANGUAGE plpgsql STABLE AS $$
DECLARE
    candidate timestamptz;
BEGIN
    IF organization.quota_type <> 'trial' THEN
        -- The next period is taken to be paid for in time.
        organization.paid_through := NULL;
    END IF;
    FOR candidate IN
        SELECT period.ends_at
        UNION SELECT stepmeter.next_refill(every, since)
        FROM unnest(ARRAY['day', 'week']) every, unnest(ARRAY[moment, period.ends_at]) since
        ORDER BY 1
    LOOP
        IF needed <= stepmeter.credits_in(stepmeter.sources(
            organization, stepmeter.period_row(organization.id, stepmeter.period_at(organization, candidate)),
            stepmeter.limit_of(organization, rules), NULL, model, needed, rules, candidate))
        THEN
            RETURN candidate;
        END IF;
    END LOOP;
    RETURN NULL;
END $$;
