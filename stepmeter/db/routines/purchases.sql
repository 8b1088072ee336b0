-- Keeps digests by which a deleted organization's packs are known again, so that none is granted twice.
-- It is a trigger because release 0.2 relies on that when it deletes an organization.
CREATE OR REPLACE FUNCTION stepmeter.bury_purchases() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    life tstzrange := tstzrange(OLD.created_at, greatest(OLD.created_at, date_trunc('second', stepmeter.now())));
BEGIN
    INSERT INTO stepmeter.stripe_tombstones
    SELECT sha256(convert_to(name, 'UTF8')), during FROM (
        VALUES ('organization ' || OLD.id, life), ('customer ' || OLD.stripe_customer_id, life)
        UNION SELECT 'payment ' || s.id, tstzrange(NULL, NULL)
        FROM stepmeter.stripe_subjects s JOIN stepmeter.stripe_events e ON e.subject_id = s.id
        WHERE s.organization_id = OLD.id AND e.facts #>> '{fact,pack}' IS NOT NULL
    ) tombstone (name, during)
    WHERE name IS NOT NULL AND NOT isempty(during)
    ON CONFLICT DO NOTHING;
    DELETE FROM stepmeter.stripe_subjects WHERE organization_id IS NULL
        AND id IN (SELECT unnest(related) FROM stepmeter.stripe_subjects WHERE organization_id = OLD.id);
    -- Its customer may have paid for another organization's subscription, which still needs the refunds and disputes.
    UPDATE stepmeter.stripe_subjects s SET organization_id = NULL WHERE s.organization_id = OLD.id AND EXISTS (
        SELECT FROM stepmeter.stripe_subjects other WHERE other.related @> ARRAY[s.id] AND other.organization_id <> OLD.id);
    RETURN OLD;
END $$;

CREATE OR REPLACE TRIGGER bury_purchases BEFORE DELETE ON stepmeter.organizations
    FOR EACH ROW EXECUTE FUNCTION stepmeter.bury_purchases();
