CREATE TABLE stepmeter.incidents (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    merge_key uuid NOT NULL UNIQUE,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    cause text NOT NULL,
    message text NOT NULL,
    user_id text,
    namespace text,
    workflow_id bytea,
    run_id text,
    count bigint NOT NULL CHECK (count > 0),
    first_at timestamptz NOT NULL,
    last_at timestamptz NOT NULL
) WITH (fillfactor = 70);
CREATE INDEX incidents_by_organization ON stepmeter.incidents (organization_id, id);
CREATE INDEX incidents_by_age ON stepmeter.incidents (first_at);
CREATE INDEX incidents_by_workflow ON stepmeter.incidents USING hash (workflow_id);

CREATE TABLE stepmeter.runs (
    last_step_at timestamptz NOT NULL,
    credits bigint NOT NULL,
    steps integer NOT NULL,
    organization_id text NOT NULL,
    namespace text,
    workflow_id bytea NOT NULL,
    run_id text NOT NULL,
    workflow text
);
INSERT INTO stepmeter.runs
SELECT max(recorded_at), sum(credits), count(*), organization_id, namespace, workflow_id, run_id,
    min(source_id) FILTER (WHERE source = 'workflow')
FROM stepmeter.journal WHERE committed_at IS NOT NULL AND workflow_id IS NOT NULL
GROUP BY organization_id, namespace, workflow_id, run_id;
CREATE INDEX runs_by_age ON stepmeter.runs (last_step_at);
CREATE INDEX runs_by_organization ON stepmeter.runs (organization_id, last_step_at);
-- A hash, because a workflow id can be too long for a B-tree.
CREATE INDEX runs_by_workflow ON stepmeter.runs USING hash (workflow_id);

CREATE TABLE stepmeter.revoked_links (organization_digest uuid PRIMARY KEY, revoked_at timestamptz NOT NULL);

CREATE TABLE stepmeter.daily_usage (
    day date NOT NULL,
    plan text NOT NULL,
    provider text NOT NULL,
    model text NOT NULL,
    feature text NOT NULL,
    calls bigint NOT NULL,
    unpriced_calls bigint NOT NULL,
    credits numeric NOT NULL,
    cost_usd numeric NOT NULL,
    -- The labels together can be too long for an index.
    labels_digest bytea NOT NULL,
    PRIMARY KEY (day, labels_digest)
) WITH (fillfactor = 70);

CREATE TABLE stepmeter.organization_usage (
    day date NOT NULL,
    organization_id text NOT NULL,
    plan text NOT NULL,
    calls bigint NOT NULL,
    unpriced_calls bigint NOT NULL,
    credits numeric NOT NULL,
    cost_usd numeric NOT NULL,
    PRIMARY KEY (day, organization_id, plan)
) WITH (fillfactor = 70);

CREATE TABLE stepmeter.roll_up (
    is_only_row boolean PRIMARY KEY CHECK (is_only_row),
    last_row_id bigint NOT NULL,
    recent_since date NOT NULL,
    shortlist text[],
    gaps jsonb,
    ranked_at timestamptz
);
INSERT INTO stepmeter.roll_up VALUES (true, 0, '1970-01-01');

CREATE INDEX allowance_changes_by_time ON stepmeter.allowance_changes (organization_id, changed_at, id);
