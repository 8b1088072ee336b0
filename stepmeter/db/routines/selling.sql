-- Stripe collects a renewal about an hour after the period ends. Overage bridges that, and no more.
CREATE OR REPLACE FUNCTION stepmeter.overage_ends_at(period_ends_at timestamptz) RETURNS timestamptz
LANGUAGE sql STABLE AS $$ SELECT period_ends_at + interval '2 hours' $$;

-- The price, currency, limit and payer of an organization's overage, or NULL while it may have none.
CREATE OR REPLACE FUNCTION stepmeter.overage_terms(
    organization stepmeter.organizations, period_ends_at timestamptz, rules jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    offer jsonb := rules -> 'plans' -> organization.plan -> 'overage';
BEGIN
    IF offer IS NULL OR organization.quota_type <> 'paid' OR organization.owes_overage
        OR coalesce(organization.stripe_subscription_id, organization.stripe_customer_id) IS NULL
        OR moment >= stepmeter.overage_ends_at(period_ends_at) OR stepmeter.limit_of(organization, rules) = -1
    THEN
        RETURN NULL;
    END IF;
    RETURN offer || jsonb_build_object(
        'limit', least((offer ->> 'limit')::bigint, organization.overage_limit),
        'subscription', organization.stripe_subscription_id, 'customer', organization.stripe_customer_id);
END $$;

-- The overage that is left in the current period, which has had `used`. Only release 0.2 asks this.
CREATE OR REPLACE FUNCTION stepmeter.overage_room(
    organization stepmeter.organizations, period_ends_at timestamptz, used bigint, rules jsonb, moment timestamptz
) RETURNS bigint LANGUAGE sql STABLE AS $$
    SELECT greatest(
        (stepmeter.overage_terms(organization, period_ends_at, rules, moment) ->> 'limit')::bigint - coalesce(used, 0), 0)
$$;

-- Counts up to `wanted` credits as overage, and returns how many. What passes the limit is never invoiced.
CREATE OR REPLACE FUNCTION stepmeter.count_overage(period stepmeter.periods, terms jsonb, wanted bigint)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    counted bigint := least(wanted, (terms ->> 'limit')::bigint - period.overage);
    payer text := coalesce(
        (SELECT s.customer_id FROM stepmeter.stripe_subjects s WHERE s.id = terms ->> 'subscription'),
        terms ->> 'customer');
BEGIN
    IF counted <= 0 OR payer IS NULL THEN
        RETURN 0;
    END IF;
    INSERT INTO stepmeter.overages AS v (organization_id, period_id, customer_id, currency, price, credits)
    VALUES (period.organization_id, period.id, payer, terms ->> 'currency', (terms ->> 'price')::numeric, counted)
    ON CONFLICT ON CONSTRAINT overages_pkey DO UPDATE SET credits = v.credits + counted;
    RETURN counted;
END $$;

-- The top-ups of a calendar month in UTC that took money, or still may.
CREATE OR REPLACE FUNCTION stepmeter.top_ups_in_month(organization_id text, moment timestamptz) RETURNS bigint
LANGUAGE sql STABLE AS $$
    SELECT count(*) FROM stepmeter.payments p
    WHERE p.organization_id = top_ups_in_month.organization_id AND p.kind = 'top_up'
        AND p.state IN ('pending', 'paid') AND p.created_at >= date_trunc('month', moment, 'UTC')
$$;

-- Whether the balance is under the agreed threshold, with no purchase open and the cap not reached.
CREATE OR REPLACE FUNCTION stepmeter.top_up_is_due(organization stepmeter.organizations, rules jsonb, moment timestamptz)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    agreed stepmeter.top_ups;
BEGIN
    IF NOT organization.tops_up OR stepmeter.limit_of(organization, rules) = -1 OR (rules ->> 'self_hosted')::boolean
    THEN
        RETURN false;
    END IF;
    SELECT * INTO agreed FROM stepmeter.top_ups t WHERE t.organization_id = organization.id;
    IF (stepmeter.balance(organization, rules, moment)).remaining >= agreed.threshold THEN
        RETURN false;
    END IF;
    RETURN stepmeter.top_ups_in_month(organization.id, moment) < agreed.monthly_cap AND NOT EXISTS (
        SELECT FROM stepmeter.payments p
        WHERE p.organization_id = organization.id AND p.kind = 'top_up' AND p.state = 'pending');
END $$;

-- Records the intent to buy a locked organization its pack, if that is due, and says whether it was.
CREATE OR REPLACE FUNCTION stepmeter.record_top_up(organization stepmeter.organizations, rules jsonb, moment timestamptz)
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF NOT stepmeter.top_up_is_due(organization, rules, moment) THEN
        RETURN false;
    END IF;
    INSERT INTO stepmeter.payments (
        organization_id, kind, customer_id, currency, amount, credits, description, check_at, created_at)
    SELECT t.organization_id, 'top_up', t.customer_id, t.currency, t.amount, t.credits,
        'Automatic top-up: ' || t.pack, moment, moment
    FROM stepmeter.top_ups t WHERE t.organization_id = organization.id;
    RETURN FOUND;
END $$;
