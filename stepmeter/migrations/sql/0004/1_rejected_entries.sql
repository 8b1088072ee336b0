CREATE TABLE stepmeter.rejected_entries (
    step_key uuid PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    user_id text,
    entry text NOT NULL,
    reason text NOT NULL
);
CREATE INDEX rejected_entries_by_organization ON stepmeter.rejected_entries (organization_id);
