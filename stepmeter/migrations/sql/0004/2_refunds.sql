CREATE TABLE stepmeter.refundable_runs (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    namespace text NOT NULL,
    workflow_id bytea NOT NULL,
    run_id text NOT NULL,  -- Its steps, and its children's, have this as their `refundable_run_id`.
    last_run_id text NOT NULL,  -- Its latest known successor, after a retry, a reset or continue-as-new.
    is_forfeited boolean NOT NULL,  -- A step was refused, or cancellation was requested.
    is_settled boolean NOT NULL DEFAULT false  -- It has failed. The row stays, so that it is refunded only once.
);
CREATE INDEX refundable_runs_by_workflow ON stepmeter.refundable_runs (organization_id, workflow_id, run_id);
CREATE INDEX refundable_runs_open ON stepmeter.refundable_runs (id) WHERE NOT is_settled;

ALTER TABLE stepmeter.journal ADD COLUMN refundable_run_id text;
ALTER TABLE stepmeter.entries ADD COLUMN refundable_run_id text;
CREATE INDEX entries_by_refundable_run ON stepmeter.entries (refundable_run_id) WHERE refundable_run_id IS NOT NULL;
