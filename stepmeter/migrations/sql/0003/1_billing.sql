ALTER TABLE stepmeter.organizations
    ADD COLUMN name text,
    ADD COLUMN seats bigint NOT NULL DEFAULT 1 CHECK (seats >= 0);

CREATE TABLE stepmeter.revenue (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    subject_id text NOT NULL REFERENCES stepmeter.stripe_subjects ON DELETE CASCADE,
    source_id text NOT NULL,
    kind text NOT NULL CHECK (kind IN ('plan', 'pack', 'overage', 'other')),
    plan text,
    currency text,
    amount bigint,
    starts_at timestamptz NOT NULL,
    ends_at timestamptz NOT NULL,
    CONSTRAINT amounts_have_a_currency CHECK (amount IS NULL OR currency IS NOT NULL),
    CONSTRAINT spans_run_forward CHECK (starts_at <= ends_at)
);
CREATE INDEX revenue_by_organization ON stepmeter.revenue (organization_id);
CREATE INDEX revenue_by_subject ON stepmeter.revenue (subject_id);
CREATE INDEX revenue_by_end ON stepmeter.revenue (ends_at);
