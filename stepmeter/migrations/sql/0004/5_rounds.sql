CREATE TABLE stepmeter.rounds (
    task_queue text,
    namespace text,
    job text,
    started_at timestamptz NOT NULL,
    held_until timestamptz,
    finished_at timestamptz NOT NULL,
    PRIMARY KEY (task_queue, namespace, job)
);
