-- With these indexes, a call reads only the rows that still count, however many its organization has left behind.
CREATE INDEX grants_to_spend ON stepmeter.grants (organization_id, first, coalesce(expires_at, 'infinity'), id)
    WHERE spent + revoked < credits;
CREATE INDEX grants_in_order ON stepmeter.grants (organization_id, id);
CREATE INDEX rollovers_to_spend ON stepmeter.rollovers (organization_id, coalesce(expires_at, 'infinity'))
    WHERE spent + forfeited < credits OR is_unpaid;
CREATE INDEX payments_in_order ON stepmeter.payments (organization_id, id);
CREATE INDEX top_ups_by_time ON stepmeter.payments (organization_id, created_at) WHERE kind = 'top_up';
CREATE INDEX allowance_changes_above_free ON stepmeter.allowance_changes (organization_id, changed_at)
    WHERE quota_type <> 'free';
CREATE INDEX stripe_events_with_currency
    ON stepmeter.stripe_events (subject_id, (facts #>> '{fact,kind}' = 'subscription'))
    WHERE facts #>> '{fact,currency}' IS NOT NULL;

-- No index finds a period's usage rows or journal entries, so deleting an organization would read all of them once for
-- each period. They go with the organization instead. NOT VALID spares the migration a scan: the old keys vouched for them.
ALTER TABLE stepmeter.journal
    DROP CONSTRAINT journal_organization_id_period_id_fkey,
    ADD FOREIGN KEY (organization_id) REFERENCES stepmeter.organizations ON DELETE CASCADE NOT VALID;
ALTER TABLE stepmeter.usage_rows
    DROP CONSTRAINT usage_rows_organization_id_period_id_fkey,
    ADD FOREIGN KEY (organization_id) REFERENCES stepmeter.organizations ON DELETE CASCADE NOT VALID;

-- A Stripe event reads neither the superseded and settled events of its subscription, nor its organization's packs.
ALTER TABLE stepmeter.stripe_subjects ADD COLUMN settled jsonb;
ALTER TABLE stepmeter.stripe_events ADD COLUMN is_needed boolean;
CREATE INDEX stripe_events_to_read ON stepmeter.stripe_events (subject_id) WHERE is_needed IS NOT FALSE;
CREATE INDEX stripe_subscriptions_by_organization ON stepmeter.stripe_subjects (organization_id)
    WHERE id !~ '^(pi|ch|cs|in)_';
CREATE INDEX revenue_by_source ON stepmeter.revenue (source_id);

-- A customer's page reads only the payments that it shows.
ALTER TABLE stepmeter.revenue ADD COLUMN paid_at timestamptz;
UPDATE stepmeter.revenue SET paid_at = starts_at WHERE kind = 'pack';
CREATE INDEX revenue_by_payment ON stepmeter.revenue (organization_id, paid_at);
DROP INDEX stepmeter.revenue_by_organization;
CREATE INDEX stripe_events_settled ON stepmeter.stripe_events ((facts #>> '{fact,id}')) WHERE is_needed IS FALSE;

-- The check before a top-up starts from the money that went back, and not from every earlier top-up.
CREATE INDEX grants_revoked ON stepmeter.grants (organization_id) WHERE revoked > 0;
CREATE INDEX stripe_refunds_by_arrival ON stepmeter.stripe_events (received_at) WHERE facts #>> '{fact,kind}' = 'refund';

CREATE INDEX cap_windows_of_periods_by_age ON stepmeter.cap_windows (closes_at) WHERE quota_type IS NOT NULL;
