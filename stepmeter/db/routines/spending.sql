-- Takes a step's credits from the sources that pay for it. The caller holds the organization's lock.

-- Takes credits from a grant. A step that ran before the grant expired may be recorded after that. Its credits
-- were written off by then, so that much of the expiry is reversed.
CREATE OR REPLACE FUNCTION stepmeter.spend_grant(share stepmeter.source, moment timestamptz) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    lot stepmeter.grants;
BEGIN
    UPDATE stepmeter.grants g SET spent = g.spent + share.credits WHERE g.id = share.grant_id RETURNING * INTO lot;
    IF stepmeter.book_expiry(lot, stepmeter.unspent(lot) + share.credits, moment) THEN
        PERFORM stepmeter.book_for_grant(lot, 'expiry', share.credits, moment);
    END IF;
    RETURN share.credits;
END $$;

-- Spends the sources in their order, and returns each one's share. What none of them covers is `uncovered`.
CREATE OR REPLACE FUNCTION stepmeter.spend(
    organization stepmeter.organizations, period stepmeter.periods, ceiling bigint, overage jsonb, entry jsonb,
    rules jsonb, step_time timestamptz, moment timestamptz, present stepmeter.periods
) RETURNS stepmeter.source[] LANGUAGE plpgsql AS $$
DECLARE
    owed bigint := entry ->> 'credits';
    model text := (entry ->> 'provider') || ':' || (entry ->> 'model');
    share stepmeter.source;
    shares stepmeter.source[] := '{}';
    lost_room bigint;
BEGIN
    FOREACH share IN ARRAY stepmeter.sources(
        organization, period, ceiling, overage, model, owed, rules, step_time, present)
    LOOP
        share.credits := least(share.credits, owed);
        CONTINUE WHEN share.credits = 0;
        IF share.source = 'grant' THEN
            share.credits := stepmeter.spend_grant(share, moment);
        ELSIF share.source = 'refill' THEN
            share.credits := stepmeter.spend_refill(period, share);
        ELSIF share.rolled_from IS NOT NULL THEN
            share.credits := stepmeter.spend_other_period(organization.id, share);
        ELSIF share.source = 'overage' THEN
            -- A step is not billed for the allowance that a downgrade took away while it ran.
            lost_room := (entry #>> '{ticket,limit}')::bigint - greatest(stepmeter.allowance_used(period), ceiling);
            share.credits := stepmeter.count_overage(period, overage, owed - greatest(lost_room, 0));
        END IF;
        CONTINUE WHEN share.credits = 0;
        IF share.source IN ('allowance', 'grant', 'overage') THEN
            -- The period's or the grant's own row says when these expire.
            share.expires_at := NULL;
        END IF;
        shares := shares || share;
        owed := owed - share.credits;
    END LOOP;
    IF owed > 0 THEN
        share := NULL;
        share.source := 'uncovered';
        share.credits := owed;
        shares := shares || share;
    END IF;
    RETURN shares;
END $$;

-- Adds a charge to its period's counters and to the budgets that it falls under. Returns the period as it is then.
CREATE OR REPLACE FUNCTION stepmeter.count_charge(
    period stepmeter.periods, shares stepmeter.source[], entry jsonb, moment timestamptz
) RETURNS stepmeter.periods LANGUAGE plpgsql AS $$
DECLARE
    charge bigint := entry ->> 'credits';
    share stepmeter.source;
    today date := moment AT TIME ZONE 'UTC';
BEGIN
    period.pending := period.pending + charge;
    FOREACH share IN ARRAY shares LOOP
        IF share.source = 'grant' THEN
            period.extra := period.extra + share.credits;
        ELSIF share.source = 'overage' THEN
            period.overage := period.overage + share.credits;
        ELSIF share.source = 'refill' THEN
            period.from_refills := period.from_refills + share.credits;
        ELSIF share.source = 'rollover' THEN
            period.from_rollover := period.from_rollover + share.credits;
        ELSIF share.rolled_from IS NOT NULL THEN
            period.borrowed := period.borrowed + share.credits;
        END IF;
    END LOOP;
    UPDATE stepmeter.periods p SET pending = period.pending, extra = period.extra, overage = period.overage,
        from_refills = period.from_refills, from_rollover = period.from_rollover, borrowed = period.borrowed
    WHERE p.organization_id = period.organization_id AND p.id = period.id;

    IF entry ->> 'user_id' IS NOT NULL THEN
        INSERT INTO stepmeter.user_spending AS u (organization_id, period_id, user_id, credits)
        VALUES (period.organization_id, period.id, entry ->> 'user_id', charge)
        ON CONFLICT (organization_id, period_id, user_id) DO UPDATE SET credits = u.credits + charge;
    END IF;
    IF entry #> '{ticket,budgets}' <> '{}' THEN
        -- `wire.Payer` explains a scope. `last_day` is no time, so that most updates leave its index alone.
        INSERT INTO stepmeter.workflow_spending AS w (organization_id, scope, credits, first_day, last_day)
        SELECT period.organization_id, budget_scope, charge, today, today
        FROM jsonb_object_keys(entry #> '{ticket,budgets}') budget_scope
        ON CONFLICT (organization_id, scope) DO UPDATE SET credits = w.credits + charge, last_day = today;
    END IF;
    RETURN period;
END $$;
