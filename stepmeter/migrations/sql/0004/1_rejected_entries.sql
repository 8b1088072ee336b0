CREATE TABLE stepmeter.rejected_entries (
    step_key uuid PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    user_id text,  -- Apart from the entry, so that a user can be forgotten.
    entry text NOT NULL,  -- JSON, as text because `jsonb` may be what rejects it.
    reason text NOT NULL
);
ALTER TABLE stepmeter.organizations ADD COLUMN had_rejected_entry boolean NOT NULL DEFAULT false;
