-- Such a row stands for another system's calls, so the margins and the providers' report leave it out.
ALTER TABLE stepmeter.usage_rows ADD COLUMN is_imported boolean NOT NULL DEFAULT false;
-- Such a row has the imported credits that another period's rows hold too, so a report by date leaves it out.
ALTER TABLE stepmeter.usage_rows ADD COLUMN is_repeated boolean NOT NULL DEFAULT false;

ALTER TABLE stepmeter.periods
    ADD COLUMN imported bigint NOT NULL DEFAULT 0,
    ADD COLUMN imported_overage bigint NOT NULL DEFAULT 0;

CREATE TABLE stepmeter.imports (
    organization_id text PRIMARY KEY REFERENCES stepmeter.organizations ON DELETE CASCADE,
    imported_at timestamptz NOT NULL,
    plan text,
    credit_limit bigint,
    quota_type text,
    period_start timestamptz,
    within_period timestamptz,
    used_set_at timestamptz,
    packs_counted_until timestamptz,
    lowest_limit bigint  -- The lowest limit that the imported period had before the import.
);
