-- The entries that no step writes: an organization's opening balances, and what happens to its grants.
-- `db/tables.py` says what an entry holds. Whoever calls these holds the organization's lock.

CREATE OR REPLACE FUNCTION stepmeter.book_for_grant(lot stepmeter.grants, kind text, credits bigint, moment timestamptz)
RETURNS void LANGUAGE sql AS $$
    INSERT INTO stepmeter.entries (organization_id, recorded_at, kind, source, grant_id, credits)
    SELECT lot.organization_id, moment, kind, 'grant', lot.id, credits WHERE credits <> 0
$$;

-- Writes off a grant's `unspent` credits as of its expiry, if that has come and is not booked yet.
-- Returns whether the grant has expired.
CREATE OR REPLACE FUNCTION stepmeter.book_expiry(lot stepmeter.grants, unspent bigint, moment timestamptz)
RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF NOT (lot.expiry_is_booked OR coalesce(lot.expires_at <= moment, false)) THEN
        RETURN false;
    END IF;
    UPDATE stepmeter.grants g SET expiry_is_booked = true WHERE g.id = lot.id AND NOT g.expiry_is_booked;
    IF FOUND THEN
        PERFORM stepmeter.book_for_grant(lot, 'expiry', -unspent, greatest(lot.expires_at, lot.created_at));
    END IF;
    RETURN true;
END $$;

-- Copies a pack's price, before tax, and its payment from Stripe's events to its grant.
CREATE OR REPLACE FUNCTION stepmeter.price_pack(subject stepmeter.stripe_subjects) RETURNS void LANGUAGE sql AS $$
    UPDATE stepmeter.grants g SET stripe_payment_id = subject.id, (amount, currency) = (
        SELECT (e.facts #>> '{fact,net}')::numeric, e.facts #>> '{fact,currency}' FROM stepmeter.stripe_events e
        WHERE e.subject_id = subject.id AND e.facts #>> '{fact,pack}' IS NOT NULL
            AND e.facts #>> '{fact,net}' IS NOT NULL AND e.facts #>> '{fact,currency}' IS NOT NULL
        ORDER BY e.id LIMIT 1)
    WHERE g.id = subject.grant_id AND g.stripe_payment_id IS NULL
$$;

-- Books what an organization had when the books began, unless that is done. It must run before the first change.
-- A trigger runs just after one, so it names the grant that changed and by how many unspent credits.
CREATE OR REPLACE FUNCTION stepmeter.open_books(payer text, changed_grant bigint DEFAULT NULL, change bigint DEFAULT 0)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE stepmeter.organizations o SET books_are_open = true WHERE o.id = payer AND NOT o.books_are_open;
    IF FOUND THEN
        PERFORM stepmeter.book_opening_balances(payer, changed_grant, change);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION stepmeter.book_opening_balances(payer text, changed_grant bigint, change bigint)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    began timestamptz;
BEGIN
    SELECT b.started_at INTO STRICT began FROM stepmeter.books b;
    UPDATE stepmeter.grants g SET expiry_is_booked = true WHERE g.organization_id = payer AND g.expires_at <= began;
    PERFORM stepmeter.book_for_grant(
        g, 'opening', stepmeter.unspent(g) - CASE WHEN g.id = changed_grant THEN change ELSE 0 END, began)
    FROM stepmeter.grants g WHERE g.organization_id = payer AND NOT g.expiry_is_booked;
    PERFORM stepmeter.price_pack(s) FROM stepmeter.stripe_subjects s
    WHERE s.organization_id = payer AND s.grant_id IS NOT NULL;

    INSERT INTO stepmeter.entries (organization_id, recorded_at, kind, period_id, source, credits)
    SELECT payer, began, 'earlier_use', p.id, paid.source, -paid.credits
    FROM stepmeter.periods p, LATERAL (
        VALUES ('allowance', stepmeter.allowance_used(p)), ('grant', p.extra), ('overage', p.overage)
    ) paid (source, credits)
    WHERE p.organization_id = payer AND paid.credits <> 0;
END $$;

-- Brings an organization's books up to a moment: opens them, and books the expiries that have come.
CREATE OR REPLACE FUNCTION stepmeter.catch_up_books(payer text, moment timestamptz) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM stepmeter.open_books(payer);
    PERFORM stepmeter.book_expiry(g, stepmeter.unspent(g), moment) FROM stepmeter.grants g
    WHERE g.organization_id = payer AND g.expires_at <= moment AND NOT g.expiry_is_booked;
END $$;

-- These two are triggers because release 0.2 writes grants from Python, and knows nothing of the books.
CREATE OR REPLACE FUNCTION stepmeter.book_grant_change() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    moment timestamptz := stepmeter.now();
    change bigint := stepmeter.unspent(NEW) - stepmeter.unspent(OLD);
BEGIN
    PERFORM stepmeter.open_books(NEW.organization_id, NEW.id, change);
    IF TG_OP = 'INSERT' THEN
        PERFORM stepmeter.book_for_grant(NEW, 'grant', change, NEW.created_at);
    ELSIF NOT stepmeter.book_expiry(NEW, stepmeter.unspent(OLD), moment) THEN
        PERFORM stepmeter.book_for_grant(NEW, 'revocation', change, moment);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER book_grant_change AFTER INSERT OR UPDATE OF revoked ON stepmeter.grants
    FOR EACH ROW EXECUTE FUNCTION stepmeter.book_grant_change();

CREATE OR REPLACE FUNCTION stepmeter.price_new_pack() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM stepmeter.price_pack(NEW);
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER price_new_pack AFTER INSERT OR UPDATE OF grant_id ON stepmeter.stripe_subjects
    FOR EACH ROW WHEN (NEW.grant_id IS NOT NULL) EXECUTE FUNCTION stepmeter.price_new_pack();

-- An entry never changes, except that its user can be forgotten, and a person's name can be taken out of its reason.
-- A mistake is put right by another entry.
CREATE OR REPLACE FUNCTION stepmeter.keep_entry() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    OLD.user_id := CASE WHEN NEW.user_id IS NOT NULL THEN OLD.user_id END;
    OLD.reason := NEW.reason;
    IF NEW IS DISTINCT FROM OLD THEN
        RAISE restrict_violation USING MESSAGE = 'The entries of the books cannot be changed.';
    END IF;
    RETURN NEW;
END $$;

CREATE OR REPLACE TRIGGER keep_entry BEFORE UPDATE ON stepmeter.entries
    FOR EACH ROW EXECUTE FUNCTION stepmeter.keep_entry();

-- Whoever forgets a user in the usage rows forgets them in the entries and in the list of runs.
-- It is a trigger for release 0.2's sake.
CREATE OR REPLACE FUNCTION stepmeter.forget_in_entries() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    forgotten record;
BEGIN
    FOR forgotten IN
        SELECT organization_id, user_id FROM old_rows EXCEPT SELECT organization_id, user_id FROM new_rows
    LOOP
        UPDATE stepmeter.entries e SET user_id = NULL
        WHERE e.organization_id = forgotten.organization_id AND e.user_id = forgotten.user_id;
        UPDATE stepmeter.runs r SET user_ids = array_remove(r.user_ids, forgotten.user_id)
        WHERE r.organization_id = forgotten.organization_id AND forgotten.user_id = ANY (r.user_ids);
    END LOOP;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER forget_in_entries AFTER UPDATE ON stepmeter.usage_rows
    REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows
    FOR EACH STATEMENT EXECUTE FUNCTION stepmeter.forget_in_entries();
