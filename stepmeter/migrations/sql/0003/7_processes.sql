CREATE TABLE stepmeter.processes (
    id uuid PRIMARY KEY,
    beats bigint NOT NULL,
    database_oid bigint NOT NULL,
    identity text NOT NULL,
    namespace text NOT NULL,
    task_queue text NOT NULL,
    terms jsonb NOT NULL,
    live_until timestamptz NOT NULL
);
