-- Something that pays for steps, with a number of credits: those that it has left, or its share of a charge.
CREATE TYPE stepmeter.source AS (
    source text,
    credits bigint,
    is_unlimited boolean,
    grant_id bigint,
    refill text,
    rolled_from bigint,
    expires_at timestamptz,
    models text[]
);

-- One row, with the moment of the migration that began the books.
CREATE TABLE stepmeter.books (started_at timestamptz PRIMARY KEY);
INSERT INTO stepmeter.books VALUES (stepmeter.now());

CREATE TABLE stepmeter.entries (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    recorded_at timestamptz NOT NULL,
    ran_at timestamptz,
    credits bigint NOT NULL,
    period_id bigint,
    grant_id bigint,
    rolled_from bigint,
    expires_at timestamptz,
    charge_id bigint,
    replacement_grant_id bigint,
    calls integer,
    is_unlimited boolean,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    kind text NOT NULL,
    source text,
    refill text,
    models text[],
    user_id text,
    team text,
    provider text,
    model text,
    budgets text[],
    idempotency_key text,
    namespace text,
    workflow_id bytea,
    run_id text,
    root_workflow_id bytea,
    root_run_id text,
    reason text
);
CREATE INDEX entries_by_organization ON stepmeter.entries (organization_id, recorded_at);
CREATE INDEX entries_by_age ON stepmeter.entries (recorded_at);
CREATE INDEX entries_by_workflow ON stepmeter.entries (workflow_id) WHERE workflow_id IS NOT NULL;
CREATE INDEX entries_by_root_workflow ON stepmeter.entries (root_workflow_id) WHERE root_workflow_id IS NOT NULL;
CREATE INDEX entries_by_root_run ON stepmeter.entries (root_run_id)
    WHERE root_run_id IS NOT NULL AND root_workflow_id IS NULL;
CREATE INDEX entries_by_key ON stepmeter.entries (idempotency_key) WHERE idempotency_key IS NOT NULL;
CREATE INDEX entries_by_charge ON stepmeter.entries (charge_id) WHERE charge_id IS NOT NULL;

-- A column's first default is what the existing rows read, without being rewritten. So the steps that are in the
-- journal now have an empty split, and the organizations that exist now have books that are still to be opened.
ALTER TABLE stepmeter.journal
    ADD COLUMN split jsonb DEFAULT '[]',
    ADD COLUMN team text,
    ADD COLUMN budgets text[],
    ADD COLUMN idempotency_key text,
    ADD COLUMN root_workflow_id bytea,
    ADD COLUMN root_run_id text;
ALTER TABLE stepmeter.journal ALTER split DROP DEFAULT;

ALTER TABLE stepmeter.organizations ADD COLUMN books_are_open boolean NOT NULL DEFAULT false;
ALTER TABLE stepmeter.organizations ALTER books_are_open SET DEFAULT true;
CREATE INDEX organizations_to_open ON stepmeter.organizations (id) WHERE NOT books_are_open;

ALTER TABLE stepmeter.grants
    ADD COLUMN amount numeric,
    ADD COLUMN currency text,
    ADD COLUMN stripe_payment_id text,
    ADD COLUMN expiry_is_booked boolean NOT NULL DEFAULT false,
    ADD COLUMN revoked_at timestamptz;
CREATE INDEX grants_to_expire ON stepmeter.grants (expires_at) WHERE expires_at IS NOT NULL AND NOT expiry_is_booked;

ALTER TABLE stepmeter.periods
    ADD COLUMN refunded bigint NOT NULL DEFAULT 0,
    ADD COLUMN replaced bigint NOT NULL DEFAULT 0,
    ADD COLUMN replaced_extra bigint NOT NULL DEFAULT 0;
ALTER TABLE stepmeter.user_spending ADD COLUMN refunded bigint NOT NULL DEFAULT 0;
ALTER TABLE stepmeter.workflow_spending ADD COLUMN first_day date;  -- Null if it began before the books did.

DROP FUNCTION IF EXISTS stepmeter.spend_grants;
