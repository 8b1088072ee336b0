-- Rolls what a period left unused into the next ones. `rolled_credits.sql` spends it.
--
-- Nobody is at work when a period ends. So an organization's row names the last period that was looked at, in
-- `unrolled_period`, and `rollovers_at` works out every renewal since. Readers use that result as it is. Whoever
-- charges, refunds or changes the allowance first calls `roll_over`, which writes the same result down.
--
-- `bought` comes with Stripe's events. For each monthly window that was paid for, by its start in Unix seconds, it
-- has the lowest limit that those events show, or null if the limit was set by hand.

CREATE OR REPLACE FUNCTION stepmeter.window_key(window_start timestamptz) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT floor(extract(epoch FROM window_start))::bigint::text
$$;

-- Takes a period's lowest limit from Stripe's events, which give the same one in whatever order they came.
CREATE OR REPLACE FUNCTION stepmeter.with_bought_limit(period stepmeter.unrolled_period, bought jsonb)
RETURNS stepmeter.unrolled_period LANGUAGE plpgsql STABLE AS $$
DECLARE
    lowest bigint := bought ->> stepmeter.window_key(period.window_start);
BEGIN
    IF period.follows_stripe AND lowest IS NOT NULL THEN
        period.lowest_limit := nullif(lowest, -1);
    END IF;
    RETURN period;
END $$;

-- A period that is looked at for the first time. If it ended before the plan had rollover, it has nothing to roll.
CREATE OR REPLACE FUNCTION stepmeter.new_unrolled_period(
    organization stepmeter.organizations, bounds stepmeter.period_bounds, bought jsonb
) RETURNS stepmeter.unrolled_period LANGUAGE plpgsql STABLE AS $$
DECLARE
    period stepmeter.unrolled_period;
    is_too_old boolean := coalesce(bounds.ends_at <= organization.rollover_since, false);
BEGIN
    period.quota_type := bounds.quota_type;
    period.window_start := bounds.window_start;
    period.starts_at := bounds.starts_at;
    period.ends_at := bounds.ends_at;
    period.subscription_id := organization.stripe_subscription_id;
    period.last_limit := nullif(organization.credit_limit, -1);
    period.lowest_limit := CASE WHEN is_too_old THEN 0 ELSE period.last_limit END;
    -- Stripe's events tell of whole windows, and a period that a reset began is only a part of one.
    period.follows_stripe :=
        period.subscription_id IS NOT NULL AND bounds.starts_at = bounds.window_start AND NOT is_too_old;
    period.terms := organization.rollover;
    RETURN stepmeter.with_bought_limit(period, bought);
END $$;

-- Whether the present period is a later window of the same cycle. A reset, a restarted cycle or a move between
-- trial, free and paid also starts a new period, but is no renewal.
CREATE OR REPLACE FUNCTION stepmeter.has_renewed(
    organization stepmeter.organizations, last stepmeter.unrolled_period, present stepmeter.period_bounds
) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(
        present.window_start >= last.ends_at AND present.quota_type = last.quota_type AND last.quota_type <> 'trial'
            AND last.subscription_id IS NOT DISTINCT FROM organization.stripe_subscription_id
            AND lower(stepmeter.monthly_window(organization.anchor, last.ends_at)) = last.ends_at,
        false)
$$;

-- What a period that has ended rolls over: its lowest limit less its use, and no more than the cap.
CREATE OR REPLACE FUNCTION stepmeter.rollover_of(organization stepmeter.organizations, ended stepmeter.unrolled_period)
RETURNS stepmeter.rollovers LANGUAGE plpgsql STABLE AS $$
DECLARE
    period stepmeter.periods := stepmeter.period_row(
        organization.id, ROW(ended.quota_type, ended.starts_at, ended.ends_at, ended.window_start));
    -- The four days reach past the end of a short month, into the last window in which the credits can be spent.
    in_last_window timestamptz := ended.ends_at + make_interval(months => (ended.terms ->> 'months')::integer - 1, days => 4);
BEGIN
    RETURN ROW(
        organization.id, period.id, ended.quota_type, ended.window_start, ended.starts_at, ended.ends_at,
        CASE WHEN ended.terms ? 'months' THEN upper(stepmeter.monthly_window(organization.anchor, in_last_window)) END,
        least(greatest(ended.lowest_limit - stepmeter.allowance_used(period), 0), (ended.terms ->> 'cap')::bigint),
        0::bigint, 0::bigint, false)::stepmeter.rollovers;
END $$;

-- Forfeits the oldest credits that are left at a renewal, until the rest fit the cap. Without terms, all of them go.
CREATE OR REPLACE FUNCTION stepmeter.within_cap(lots stepmeter.rollovers[], terms jsonb, renewal timestamptz)
RETURNS stepmeter.rollovers[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    room bigint := CASE WHEN terms IS NULL THEN 0 ELSE (terms ->> 'cap')::bigint END;
    lot stepmeter.rollovers;
    kept bigint;
BEGIN
    IF room IS NULL THEN
        RETURN lots;
    END IF;
    FOR n IN REVERSE cardinality(lots) .. 1 LOOP
        lot := lots[n];
        CONTINUE WHEN lot.expires_at <= renewal;
        kept := least(lot.credits - lot.spent - lot.forfeited, room);
        lot.forfeited := lot.credits - lot.spent - kept;
        lot.expires_at := CASE WHEN terms IS NULL THEN renewal ELSE lot.expires_at END;
        lots[n] := lot;
        room := room - kept;
    END LOOP;
    RETURN lots;
END $$;

-- An organization's rolled credits, oldest first, after every renewal from the `last` period to the present one.
-- Rows with nothing left are read only if the rollover is ending, which must also close them to refunds.
CREATE OR REPLACE FUNCTION stepmeter.rollovers_at(
    organization stepmeter.organizations, last stepmeter.unrolled_period, present stepmeter.period_bounds, bought jsonb
) RETURNS stepmeter.rollovers[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    lots stepmeter.rollovers[] := ARRAY(
        SELECT ROW(r.*)::stepmeter.rollovers FROM (
            SELECT * FROM stepmeter.rollovers r WHERE r.spent + r.forfeited < r.credits OR r.is_unpaid
            UNION ALL
            SELECT * FROM stepmeter.rollovers r WHERE NOT (r.spent + r.forfeited < r.credits OR r.is_unpaid)
                AND (last.terms IS NULL OR organization.rollover IS NULL)) r
        WHERE r.organization_id = organization.id AND coalesce(r.expires_at, 'infinity') > last.window_start
        ORDER BY r.ended_at, r.period_id);
    ended stepmeter.unrolled_period := stepmeter.with_bought_limit(last, bought);
    lot stepmeter.rollovers;
    next_window tstzrange;
    -- So that each renewal looks at few of the lots, the oldest are set aside once they have expired, or if they never
    -- will. The cap forfeits the oldest credits first, so it is enough to know the least room that these have had.
    expired stepmeter.rollovers[] := '{}';
    lasting stepmeter.rollovers[] := '{}';
    least_room bigint;
    set_aside integer;
BEGIN
    IF NOT stepmeter.has_renewed(organization, last, present) THEN
        RETURN lots;
    END IF;
    WHILE ended.ends_at <= present.window_start LOOP
        lot := stepmeter.rollover_of(organization, ended);
        IF ended.ends_at > last.ends_at AND NOT bought ? stepmeter.window_key(ended.window_start) THEN
            lot.credits := 0;
            lot.is_unpaid := true;
        END IF;
        IF ended.terms IS NOT NULL AND NOT EXISTS (
            SELECT FROM stepmeter.rollovers r WHERE r.organization_id = organization.id AND r.period_id = lot.period_id
        ) AND NOT EXISTS (
            -- What such a period left is in the import's figures, if it counts at all.
            SELECT FROM stepmeter.imports i WHERE i.organization_id = organization.id AND i.used_set_at >= ended.ends_at
        ) THEN
            lots := array_append(lots, lot);
        END IF;
        IF ended.terms IS NULL THEN
            lots := lasting || lots;
            lasting := '{}';
        END IF;
        lots := stepmeter.within_cap(lots, ended.terms, ended.ends_at);
        least_room := least(least_room, (ended.terms ->> 'cap')::bigint - (
            SELECT coalesce(sum(l.credits - l.spent - l.forfeited), 0) FROM unnest(lots) l
            WHERE coalesce(l.expires_at, 'infinity') > ended.ends_at));
        set_aside := 0;
        FOREACH lot IN ARRAY lots LOOP
            EXIT WHEN lot.expires_at > ended.ends_at;
            set_aside := set_aside + 1;
            IF lot.expires_at IS NULL THEN
                lasting := array_append(lasting, lot);
                least_room := least_room + lot.credits - lot.spent - lot.forfeited;
            ELSE
                expired := array_append(expired, lot);
            END IF;
        END LOOP;
        lots := lots[set_aside + 1:];
        next_window := stepmeter.monthly_window(organization.anchor, ended.ends_at);
        ended := stepmeter.new_unrolled_period(
            organization, ROW(ended.quota_type, lower(next_window), upper(next_window), lower(next_window)), bought);
    END LOOP;
    RETURN expired || stepmeter.within_cap(lasting, jsonb_build_object('cap', least_room), present.window_start) || lots;
END $$;

-- Rolls the months that a later invoice had skipped, now that their own invoices have come.
CREATE OR REPLACE FUNCTION stepmeter.with_late_invoices(
    organization stepmeter.organizations, lots stepmeter.rollovers[], present stepmeter.period_bounds, bought jsonb
) RETURNS stepmeter.rollovers[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    lot stepmeter.rollovers;
BEGIN
    FOR n IN 1 .. cardinality(lots) LOOP
        lot := lots[n];
        IF lot.is_unpaid AND bought ? stepmeter.window_key(lot.window_start) AND organization.rollover IS NOT NULL THEN
            lot.is_unpaid := false;
            lot.credits := (stepmeter.rollover_of(organization, stepmeter.new_unrolled_period(
                organization, ROW(lot.quota_type, lot.starts_at, lot.ended_at, lot.window_start), bought))).credits;
            lots[n] := lot;
            lots := stepmeter.within_cap(lots, organization.rollover, present.window_start);
        END IF;
    END LOOP;
    RETURN lots;
END $$;

-- Writes rolled credits down. They count as spent in the period that they came from.
CREATE OR REPLACE FUNCTION stepmeter.save_rollovers(lots stepmeter.rollovers[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    lot stepmeter.rollovers;
BEGIN
    FOREACH lot IN ARRAY lots LOOP
        CONTINUE WHEN EXISTS (
            SELECT FROM stepmeter.rollovers r
            WHERE r.organization_id = lot.organization_id AND r.period_id = lot.period_id AND r = lot);
        PERFORM stepmeter.open_books(lot.organization_id);
        INSERT INTO stepmeter.periods AS p (organization_id, quota_type, starts_at, ends_at, rolled)
        VALUES (lot.organization_id, lot.quota_type, lot.starts_at, lot.ended_at, lot.credits)
        ON CONFLICT (organization_id, quota_type, starts_at) DO UPDATE SET rolled = lot.credits
        RETURNING p.id INTO lot.period_id;
        INSERT INTO stepmeter.rollovers VALUES (lot.*) ON CONFLICT (organization_id, period_id) DO UPDATE
        SET credits = lot.credits, forfeited = lot.forfeited, expires_at = lot.expires_at, is_unpaid = lot.is_unpaid;
    END LOOP;
END $$;

-- The present period, with the limit and the terms that the organization has now.
CREATE OR REPLACE FUNCTION stepmeter.next_unrolled_period(
    organization stepmeter.organizations, last stepmeter.unrolled_period, present stepmeter.period_bounds,
    bought jsonb, moment timestamptz
) RETURNS stepmeter.unrolled_period LANGUAGE plpgsql STABLE AS $$
DECLARE
    period stepmeter.unrolled_period := stepmeter.new_unrolled_period(organization, present, NULL);
BEGIN
    IF (last.quota_type, last.starts_at) = (present.quota_type, present.starts_at) THEN
        period.follows_stripe := period.follows_stripe AND last.follows_stripe
            AND (bought IS NOT NULL OR period.last_limit IS NOT DISTINCT FROM last.last_limit);
        period.interrupted := last.interrupted;
        IF moment < present.ends_at THEN
            period.lowest_limit := least(last.lowest_limit, period.last_limit);
        ELSE
            -- The period has ended, and awaits its renewal. What changes now is for the next one.
            period.lowest_limit := last.lowest_limit;
            period.terms := last.terms;
        END IF;
    ELSIF present.quota_type = 'free' AND last.quota_type = 'paid' AND last.subscription_id IS NOT NULL THEN
        period.interrupted := jsonb_strip_nulls(to_jsonb(last));
    END IF;
    RETURN stepmeter.with_bought_limit(period, bought);
END $$;

-- The rollover that the settings give an organization. If its plan has left them, it keeps the terms that it had.
CREATE OR REPLACE FUNCTION stepmeter.rollover_terms(organization stepmeter.organizations, rules jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN rules -> 'plans' ? organization.plan
        THEN rules -> 'plans' -> organization.plan -> 'rollover' ELSE organization.rollover END
$$;

-- Writes down the renewals that a locked organization has had, and returns its row as it is then.
--
-- A change of the allowance calls it twice. Before the change, the old limit and terms settle the past. After it,
-- `rules` are given, and the new terms are stored.
CREATE OR REPLACE FUNCTION stepmeter.roll_over(
    payer text, moment timestamptz, rules jsonb DEFAULT NULL, bought jsonb DEFAULT NULL
) RETURNS stepmeter.organizations LANGUAGE plpgsql AS $$
DECLARE
    organization stepmeter.organizations;
    present stepmeter.period_bounds;
    last stepmeter.unrolled_period;
    lots stepmeter.rollovers[];
BEGIN
    SELECT * INTO STRICT organization FROM stepmeter.organizations o WHERE o.id = payer;
    present := stepmeter.period_at(organization, moment);
    last := jsonb_populate_record(last, organization.unrolled_period);
    IF last.interrupted ->> 'subscription_id' = organization.stripe_subscription_id THEN
        -- Had Stripe's events come in another order, the organization would never have been free.
        last := jsonb_populate_record(NULL::stepmeter.unrolled_period, last.interrupted);
    END IF;
    IF last.subscription_id IS NULL AND organization.stripe_subscription_id IS NOT NULL THEN
        -- An imported period is the subscription's, even if the first news of that is its renewal.
        SELECT organization.stripe_subscription_id INTO last.subscription_id FROM stepmeter.imports i
        WHERE i.organization_id = payer AND (i.quota_type, i.period_start) = (last.quota_type, last.starts_at);
    END IF;
    organization.rollover := stepmeter.rollover_terms(organization, rules);
    organization.rollover_since :=
        CASE WHEN organization.rollover IS NOT NULL THEN coalesce(organization.rollover_since, moment) END;

    lots := stepmeter.rollovers_at(organization, last, present, bought);
    IF last.terms IS NULL AND last.ends_at <= moment THEN
        -- A trial or an unpaid period ends without a renewal, and forfeits all the same.
        lots := CASE WHEN stepmeter.has_renewed(organization, last, present) THEN lots
            ELSE stepmeter.within_cap(lots, NULL, last.ends_at) END;
    END IF;
    PERFORM stepmeter.save_rollovers(stepmeter.with_late_invoices(organization, lots, present, bought));

    organization.unrolled_period :=
        jsonb_strip_nulls(to_jsonb(stepmeter.next_unrolled_period(organization, last, present, bought, moment)));
    UPDATE stepmeter.organizations o SET rollover = organization.rollover,
        rollover_since = organization.rollover_since, unrolled_period = organization.unrolled_period
    WHERE o.id = payer AND (o.rollover, o.unrolled_period)
        IS DISTINCT FROM (organization.rollover, organization.unrolled_period);
    RETURN organization;
END $$;
