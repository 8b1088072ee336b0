-- What `enforcement = "observe"` has to remember. `db/tables.py` explains each column.
ALTER TABLE stepmeter.organizations
    ADD COLUMN observed_until timestamptz,
    ADD COLUMN last_call_was_observed boolean NOT NULL DEFAULT false;
ALTER TABLE stepmeter.periods ADD COLUMN observed_up_to bigint NOT NULL DEFAULT 0;
ALTER TABLE stepmeter.incidents ADD COLUMN is_observed boolean NOT NULL DEFAULT false;

-- The steps that would have been refused, so that each is counted once however often it is tried.
CREATE TABLE stepmeter.observed_steps (
    step_key uuid PRIMARY KEY,
    counted_at timestamptz NOT NULL
);
CREATE INDEX observed_steps_by_age ON stepmeter.observed_steps (counted_at);
