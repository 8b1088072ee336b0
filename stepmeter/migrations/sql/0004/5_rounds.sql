CREATE TABLE stepmeter.rounds (
    task_queue text,
    namespace text,
    job text,
    started_at timestamptz NOT NULL,
    held_until timestamptz,  -- Set while a worker is at it. If this passes, that worker has died.
    finished_at timestamptz NOT NULL,  -- Until the first round has finished, this is when it began.
    PRIMARY KEY (task_queue, namespace, job)
);
