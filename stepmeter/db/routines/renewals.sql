-- Whether an organization's period has ended, and its renewal has been neither paid nor refused yet.
--
-- Stripe collects a renewal about an hour after the period ends. No top-up is bought in that gap, because the new
-- month's credits are about to come. Stripe may hold the invoice back for 72 hours more, and the wait ends there.
CREATE OR REPLACE FUNCTION stepmeter.awaits_renewal(organization stepmeter.organizations, moment timestamptz)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    given jsonb;
    renews_at timestamptz;
BEGIN
    IF organization.stripe_subscription_id IS NULL OR moment < organization.paid_through THEN
        RETURN false;
    END IF;
    SELECT e.entitlement INTO given FROM stepmeter.stripe_entitlements e WHERE e.organization_id = organization.id;
    -- An entitlement that an earlier release stored has no `renews_at`.
    renews_at := CASE WHEN given ? 'renews_at' THEN to_timestamp((given ->> 'renews_at')::bigint)
        WHEN given ->> 'status' <> 'past_due' THEN organization.paid_through END;
    RETURN coalesce(moment >= renews_at AND moment < renews_at + interval '73 hours', false);
END $$;
