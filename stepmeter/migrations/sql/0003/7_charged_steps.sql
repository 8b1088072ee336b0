-- No foreign key, which would need an index. A row counts only while its period exists.
CREATE TABLE stepmeter.charged_steps (
    step_key uuid PRIMARY KEY,
    period_id bigint NOT NULL,
    credits bigint NOT NULL,
    recorded_hour timestamptz NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.02);
CREATE INDEX charged_steps_by_age ON stepmeter.charged_steps (recorded_hour);
