CREATE TABLE stepmeter.stripe_subjects (
    id text PRIMARY KEY,
    customer_id text,
    organization_id text REFERENCES stepmeter.organizations ON DELETE CASCADE,
    grant_id bigint,
    awaited_organization text,
    awaited_settings text[] NOT NULL,
    is_stale boolean NOT NULL,
    is_waiting boolean NOT NULL,
    CONSTRAINT grants_have_an_owner CHECK (grant_id IS NULL OR organization_id IS NOT NULL)
);
CREATE INDEX stripe_subjects_by_organization ON stepmeter.stripe_subjects (organization_id);
CREATE INDEX stripe_subjects_waiting_by_customer ON stepmeter.stripe_subjects (customer_id) WHERE is_waiting;
CREATE INDEX stripe_subjects_waiting_by_name ON stepmeter.stripe_subjects (awaited_organization) WHERE is_waiting;

CREATE TABLE stepmeter.stripe_events (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    event_id text NOT NULL UNIQUE,
    subject_id text NOT NULL REFERENCES stepmeter.stripe_subjects ON DELETE CASCADE,
    type text NOT NULL,
    facts jsonb NOT NULL,
    problem text,
    received_at timestamptz NOT NULL
);
CREATE INDEX stripe_events_by_subject ON stepmeter.stripe_events (subject_id);
CREATE INDEX stripe_events_unresolved ON stepmeter.stripe_events (id) WHERE problem IS NOT NULL;

CREATE TABLE stepmeter.stripe_entitlements (
    organization_id text PRIMARY KEY REFERENCES stepmeter.organizations ON DELETE CASCADE,
    entitlement jsonb NOT NULL
);
