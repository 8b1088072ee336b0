-- What one cap has counted in one window, for an organization or for one of its users.
CREATE TABLE stepmeter.cap_windows (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    opens_at timestamptz NOT NULL,
    closes_at timestamptz NOT NULL,
    used bigint NOT NULL CHECK (used >= 0),
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    user_id text NOT NULL,  -- Empty if the cap is for the whole organization.
    cap text NOT NULL,  -- The cap's name, which has neither its plan nor its amount in it.
    quota_type text  -- Set if the window is a period, which this and `opens_at` then identify.
) WITH (fillfactor = 70);
CREATE INDEX cap_windows_by_owner ON stepmeter.cap_windows (organization_id, user_id, closes_at);
CREATE INDEX cap_windows_by_period ON stepmeter.cap_windows (organization_id, user_id, opens_at)
    WHERE quota_type IS NOT NULL;
CREATE INDEX cap_windows_by_age ON stepmeter.cap_windows (closes_at) WHERE quota_type IS NULL;

-- What each step added to a window. These keep a retry from being counted, and the audit adds them up.
CREATE TABLE stepmeter.cap_steps (
    step_key uuid NOT NULL,
    window_id bigint NOT NULL,
    amount bigint NOT NULL,
    closes_at timestamptz NOT NULL,
    PRIMARY KEY (step_key, window_id)
);
CREATE INDEX cap_steps_by_age ON stepmeter.cap_steps (closes_at);

CREATE TABLE stepmeter.cap_alerts (
    window_id bigint PRIMARY KEY REFERENCES stepmeter.cap_windows ON DELETE CASCADE,
    id uuid NOT NULL DEFAULT gen_random_uuid(),
    cap_limit bigint NOT NULL,
    created_at timestamptz NOT NULL,
    dispatched_at timestamptz
);
CREATE INDEX cap_alerts_waiting ON stepmeter.cap_alerts (created_at) WHERE dispatched_at IS NULL;

-- The calls that wait their turn. Their times are the wall clock's, as Temporal's are.
CREATE TABLE stepmeter.turns (
    step_key uuid PRIMARY KEY,
    id bigint GENERATED ALWAYS AS IDENTITY,
    asked_at timestamptz NOT NULL,  -- The line is in this order.
    expires_at timestamptz NOT NULL,
    told_at timestamptz,  -- When a worker last set out to complete its activity.
    is_called boolean NOT NULL DEFAULT false,  -- Room is kept for it.
    platform_only boolean NOT NULL,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    user_id text,
    provider text NOT NULL,
    model text NOT NULL,
    -- The activity in which a workflow waits. A call that waits inside its own activity has none of these.
    namespace text,
    workflow_id bytea,
    run_id text,
    activity_id text
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
CREATE INDEX turns_in_order ON stepmeter.turns (organization_id, is_called, asked_at, id);

CREATE TABLE stepmeter.team_budgets (
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    team text NOT NULL,  -- Empty for each team that has no budget of its own.
    credits bigint NOT NULL CHECK (credits >= 0),
    PRIMARY KEY (organization_id, team)
);

CREATE TABLE stepmeter.team_spending (
    organization_id text NOT NULL,
    period_id bigint NOT NULL,
    team text NOT NULL,
    credits bigint NOT NULL,  -- Less refunds.
    PRIMARY KEY (organization_id, period_id, team),
    FOREIGN KEY (organization_id, period_id) REFERENCES stepmeter.periods ON DELETE CASCADE
) WITH (fillfactor = 70);

-- A hold of no credits keeps only a place among an organization's concurrent calls.
ALTER TABLE stepmeter.holds
    ADD COLUMN team text,
    DROP CONSTRAINT holds_credits_check,
    ADD CONSTRAINT holds_credits_check CHECK (credits >= 0);

ALTER TABLE stepmeter.usage_rows ADD COLUMN team text;
