CREATE TABLE stepmeter.rejected_entries (
    step_key uuid PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    user_id text,
    entry text NOT NULL,
    reason text NOT NULL
);
ALTER TABLE stepmeter.organizations ADD COLUMN had_rejected_entry boolean NOT NULL DEFAULT false;
