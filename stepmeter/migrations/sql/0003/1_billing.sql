ALTER TABLE stepmeter.organizations
    ADD COLUMN name text,
    ADD COLUMN seats bigint NOT NULL DEFAULT 1 CHECK (seats >= 0),
    ADD COLUMN per_seat boolean NOT NULL DEFAULT false;

ALTER TABLE stepmeter.grants ADD COLUMN revoked_by_operator bigint NOT NULL DEFAULT 0;

ALTER TABLE stepmeter.stripe_events ADD COLUMN dismissal text;

ALTER TABLE stepmeter.stripe_subjects
    ADD COLUMN account_id text,
    ADD COLUMN related text[] NOT NULL DEFAULT '{}',
    ADD COLUMN related_events integer NOT NULL DEFAULT 0;
CREATE INDEX stripe_subjects_waiting_by_account ON stepmeter.stripe_subjects (account_id) WHERE is_waiting;
CREATE INDEX stripe_subjects_by_related ON stepmeter.stripe_subjects USING gin (related);
CREATE INDEX stripe_subjects_unread ON stepmeter.stripe_subjects (id) WHERE 'read' <> ALL (awaited_settings);

CREATE TABLE stepmeter.stripe_standings (
    organization_id text PRIMARY KEY REFERENCES stepmeter.organizations ON DELETE CASCADE,
    standing jsonb NOT NULL,
    review_at timestamptz
);
CREATE INDEX stripe_standings_by_review ON stepmeter.stripe_standings (review_at);

CREATE TABLE stepmeter.period_moves (
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    quota_type text NOT NULL,
    origin timestamptz NOT NULL,
    target timestamptz NOT NULL,
    PRIMARY KEY (organization_id, quota_type, origin)
);

CREATE TABLE stepmeter.stripe_tombstones (
    digest bytea NOT NULL,
    during tstzrange NOT NULL,
    PRIMARY KEY (digest, during)
);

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
