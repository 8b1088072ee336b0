-- Stripe collects a renewal about an hour after the period ends. Overage bridges that, and no more.
CREATE OR REPLACE FUNCTION stepmeter.overage_ends_at(period_ends_at timestamptz) RETURNS timestamptz
LANGUAGE sql STABLE AS $$ SELECT period_ends_at + interval '2 hours' $$;

-- The currency in which a subscription is billed. Earlier releases stored it only with its invoices.
CREATE OR REPLACE FUNCTION stepmeter.subscription_currency(subscription_id text) RETURNS text
LANGUAGE plpgsql STABLE SET enable_sort = off AS $$
BEGIN
    RETURN (
        SELECT e.facts #>> '{fact,currency}' FROM stepmeter.stripe_events e
        WHERE e.subject_id = subscription_id AND e.facts #>> '{fact,currency}' IS NOT NULL
        ORDER BY e.facts #>> '{fact,kind}' = 'subscription' DESC LIMIT 1);
END $$;

-- The price, currency, limit and payer of an organization's overage, or NULL while it may have none.
-- A subscriber has overage only at a price in the currency of the subscription.
CREATE OR REPLACE FUNCTION stepmeter.overage_terms(
    organization stepmeter.organizations, period_ends_at timestamptz, rules jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    offer jsonb := rules -> 'plans' -> organization.plan -> 'overage';
    currency text;
    price jsonb;
BEGIN
    IF offer IS NULL OR organization.quota_type <> 'paid' OR organization.owes_overage
        OR coalesce(organization.stripe_subscription_id, organization.stripe_customer_id) IS NULL
        OR moment >= stepmeter.overage_ends_at(period_ends_at) OR stepmeter.limit_of(organization, rules) = -1
    THEN
        RETURN NULL;
    END IF;
    currency := coalesce(stepmeter.subscription_currency(organization.stripe_subscription_id), offer ->> 'currency');
    price := CASE WHEN currency = offer ->> 'currency' THEN offer -> 'price'
        ELSE offer -> 'currency_options' -> currency END;
    IF price IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN jsonb_build_object(
        'price', price, 'currency', currency, 'limit', least((offer ->> 'limit')::bigint, organization.overage_limit),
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
    counted bigint := least(wanted, (terms ->> 'limit')::bigint - stepmeter.overage_used(period));
    payer text := coalesce(
        (SELECT s.customer_id FROM stepmeter.stripe_subjects s WHERE s.id = terms ->> 'subscription'),
        terms ->> 'customer');
BEGIN
    IF counted <= 0 OR payer IS NULL THEN
        RETURN 0;
    END IF;
    INSERT INTO stepmeter.overages AS v (organization_id, period_id, customer_id, currency, price, credits, subscription_id)
    VALUES (
        period.organization_id, period.id, payer, terms ->> 'currency', (terms ->> 'price')::numeric, counted,
        coalesce(terms ->> 'subscription', ''))
    ON CONFLICT ON CONSTRAINT overages_pkey DO UPDATE SET credits = v.credits + counted;
    RETURN counted;
END $$;

-- A payment's key, which names it in Stripe and in Temporal. It is a digest of the payment's reason and of how many
-- payments have had that reason, so a database that is restored from a backup arrives at the same key again.
CREATE OR REPLACE FUNCTION stepmeter.payment_key(organization_id text, reason text) RETURNS uuid
LANGUAGE plpgsql STABLE AS $$
DECLARE
    earlier integer := 0;
    candidate uuid;
BEGIN
    LOOP
        candidate := left(encode(sha256(convert_to(ROW(organization_id, reason, earlier)::text, 'UTF8')), 'hex'), 32);
        IF NOT EXISTS (SELECT FROM stepmeter.payments p WHERE p.key = candidate) THEN
            RETURN candidate;
        END IF;
        earlier := earlier + 1;
    END LOOP;
END $$;

-- The top-ups of a calendar month in UTC that took money, or still may.
CREATE OR REPLACE FUNCTION stepmeter.top_ups_in_month(organization_id text, moment timestamptz) RETURNS bigint
LANGUAGE sql STABLE SET enable_seqscan = off AS $$
    SELECT count(*) FROM stepmeter.payments p
    WHERE p.organization_id = top_ups_in_month.organization_id AND p.kind = 'top_up'
        AND p.state IN ('pending', 'paid') AND p.created_at >= date_trunc('month', moment, 'UTC')
$$;

-- Whether an organization has fallen to the free plan since it agreed to top-ups. Someone who has cancelled expects
-- no further charges, so the agreement rests until the organization agrees again or has a paid plan again.
CREATE OR REPLACE FUNCTION stepmeter.has_left_its_plan(organization stepmeter.organizations, agreed_at timestamptz)
RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT organization.quota_type = 'free' AND EXISTS (
        SELECT FROM stepmeter.allowance_changes c
        WHERE c.organization_id = organization.id AND c.changed_at >= agreed_at AND c.quota_type <> 'free')
$$;

-- Whether an organization has a reason to buy its pack. This is asked again just before the card is charged.
CREATE OR REPLACE FUNCTION stepmeter.top_up_is_needed(
    organization stepmeter.organizations, agreed stepmeter.top_ups, rules jsonb, moment timestamptz
) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    period stepmeter.periods := stepmeter.period_row(organization.id, stepmeter.period_at(organization, moment));
    ceiling bigint := stepmeter.limit_of(organization, rules);
BEGIN
    -- Overage does not count, nor do the sources with `models`, none of which pays for the model ''.
    IF ceiling = -1 OR (rules ->> 'self_hosted')::boolean OR agreed.threshold <= stepmeter.credits_in(
        stepmeter.sources(organization, period, ceiling, NULL, '', agreed.threshold, rules, moment))
    THEN
        RETURN false;
    END IF;
    IF stepmeter.is_observed(organization.plan, rules) OR organization.last_call_was_observed THEN
        RETURN false;
    END IF;
    IF stepmeter.has_left_its_plan(organization, agreed.agreed_at) OR stepmeter.awaits_renewal(organization, moment) THEN
        RETURN false;
    END IF;
    IF stepmeter.is_idle_since_import(organization.id, agreed.agreed_at) THEN
        RETURN false;
    END IF;
    -- A downgrade can put a whole, unused allowance under the threshold. That alone is no reason to buy.
    RETURN coalesce(period.used + period.pending - period.refunded, 0) > 0 OR NOT EXISTS (
        SELECT FROM stepmeter.allowance_changes c
        WHERE c.organization_id = organization.id AND c.changed_at >= agreed.agreed_at
            AND (c.credit_limit > ceiling OR c.credit_limit = -1));
END $$;

-- Whether a top-up is needed, with no purchase open and the cap not reached.
CREATE OR REPLACE FUNCTION stepmeter.top_up_is_due(organization stepmeter.organizations, rules jsonb, moment timestamptz)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    agreed stepmeter.top_ups;
BEGIN
    IF NOT organization.tops_up THEN
        RETURN false;
    END IF;
    SELECT * INTO agreed FROM stepmeter.top_ups t WHERE t.organization_id = organization.id;
    IF NOT stepmeter.top_up_is_needed(organization, agreed, rules, moment) THEN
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
        key, organization_id, kind, customer_id, currency, amount, credits, description, check_at, created_at)
    SELECT stepmeter.payment_key(t.organization_id, 'top-up ' || to_char(moment AT TIME ZONE 'UTC', 'YYYY-MM')),
        t.organization_id, 'top_up', t.customer_id, t.currency, t.amount, t.credits,
        'Automatic top-up: ' || t.pack, moment, moment
    FROM stepmeter.top_ups t WHERE t.organization_id = organization.id;
    RETURN FOUND;
END $$;
