-- A constant default is kept in the catalog, so no table is rewritten.
ALTER TABLE stepmeter.journal ADD COLUMN cost_is_estimated boolean NOT NULL DEFAULT false;
ALTER TABLE stepmeter.usage_rows ADD COLUMN estimated_calls integer NOT NULL DEFAULT 0;  -- Their tokens were guessed.
ALTER TABLE stepmeter.daily_usage ADD COLUMN estimated_calls bigint NOT NULL DEFAULT 0;
ALTER TABLE stepmeter.organization_usage ADD COLUMN estimated_calls bigint NOT NULL DEFAULT 0;
