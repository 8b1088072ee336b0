CREATE TABLE stepmeter.refundable_runs (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    namespace text NOT NULL,
    workflow_id bytea NOT NULL,
    run_id text NOT NULL,
    last_run_id text NOT NULL,
    is_forfeited boolean NOT NULL,
    is_settled boolean NOT NULL DEFAULT false
);
CREATE INDEX refundable_runs_by_workflow ON stepmeter.refundable_runs (organization_id, workflow_id, run_id);
CREATE INDEX refundable_runs_open ON stepmeter.refundable_runs (id) WHERE NOT is_settled;

ALTER TABLE stepmeter.journal ADD COLUMN refundable_run_id text;
ALTER TABLE stepmeter.entries ADD COLUMN refundable_run_id text;
CREATE INDEX entries_by_refundable_run ON stepmeter.entries (refundable_run_id) WHERE refundable_run_id IS NOT NULL;
