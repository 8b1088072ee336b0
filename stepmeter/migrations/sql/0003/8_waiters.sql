-- Steps that wait for credits, each in an activity that Temporal will not try again for a long while.
CREATE TABLE stepmeter.waiters (
    step_key uuid PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations (id) ON DELETE CASCADE,
    user_id text,
    need jsonb NOT NULL,
    namespace text NOT NULL,
    workflow_id bytea NOT NULL,
    run_id text NOT NULL,
    activity_id text NOT NULL,
    parked_at timestamptz NOT NULL,
    expires_at timestamptz NOT NULL, -- By the wall clock, as Temporal's timers are.
    woken_at timestamptz
);

-- When a worker last looked, so that more workers do not mean more looks.
CREATE TABLE stepmeter.waiter_looks (
    namespace text PRIMARY KEY,
    looked_at timestamptz NOT NULL
);
