CREATE TABLE stepmeter.given_up_steps (
    step_key uuid PRIMARY KEY,
    started_before timestamptz NOT NULL
);
CREATE INDEX given_up_steps_by_age ON stepmeter.given_up_steps (started_before);
