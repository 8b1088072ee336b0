CREATE TABLE stepmeter.organizations (
    id text PRIMARY KEY,
    quota_type text NOT NULL CHECK (quota_type IN ('trial', 'free', 'paid')),
    plan text NOT NULL,
    credit_limit bigint NOT NULL CHECK (credit_limit >= -1),
    custom_limit boolean NOT NULL DEFAULT false,
    anchor timestamptz NOT NULL,
    opens_at timestamptz NOT NULL,
    paid_through timestamptz,
    reset_window timestamptz,
    reset_at timestamptz,
    user_budget bigint CHECK (user_budget >= 0),
    stripe_customer_id text UNIQUE,
    stripe_subscription_id text,
    created_at timestamptz NOT NULL,
    CHECK ((reset_window IS NULL) = (reset_at IS NULL))
);

CREATE TABLE stepmeter.allowance_changes (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    changed_at timestamptz NOT NULL,
    cause text NOT NULL,
    reference text,
    quota_type text NOT NULL,
    plan text NOT NULL,
    credit_limit bigint NOT NULL,
    period_start timestamptz NOT NULL,
    extra_credits bigint NOT NULL DEFAULT 0
);
CREATE INDEX allowance_changes_by_organization ON stepmeter.allowance_changes (organization_id, id);

CREATE TABLE stepmeter.periods (
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    id bigint GENERATED ALWAYS AS IDENTITY,
    quota_type text NOT NULL,
    starts_at timestamptz NOT NULL,
    ends_at timestamptz NOT NULL,
    used bigint NOT NULL DEFAULT 0 CHECK (used >= 0),
    pending bigint NOT NULL DEFAULT 0 CHECK (pending >= 0),
    extra bigint NOT NULL DEFAULT 0 CHECK (extra >= 0),
    PRIMARY KEY (organization_id, id),
    UNIQUE (organization_id, quota_type, starts_at)
) WITH (fillfactor = 70);

CREATE TABLE stepmeter.journal (
    step_key uuid PRIMARY KEY,
    organization_id text NOT NULL,
    period_id bigint NOT NULL,
    user_id text,
    provider text NOT NULL,
    model text NOT NULL,
    model_type text NOT NULL,
    provider_type text NOT NULL CHECK (provider_type IN ('SYSTEM', 'CUSTOM')),
    credential_source text NOT NULL
        CHECK (credential_source IN ('SYSTEM', 'MODEL_SPECIFIC', 'LOAD_BALANCED', 'CUSTOM')),
    source text NOT NULL,
    source_id text,
    input_tokens bigint,
    output_tokens bigint,
    cache_read_tokens bigint,
    cache_write_tokens bigint,
    reasoning_tokens bigint,
    cost_usd numeric CHECK (cost_usd >= 0),
    credits bigint NOT NULL CHECK (credits >= 0),
    response_time_ms bigint,
    namespace text,
    workflow_id bytea,
    run_id text NOT NULL,
    is_local boolean NOT NULL,
    answer bytea,
    ran_at timestamptz NOT NULL,
    recorded_at timestamptz NOT NULL,
    committed_at timestamptz,
    FOREIGN KEY (organization_id, period_id) REFERENCES stepmeter.periods ON DELETE CASCADE,
    CONSTRAINT own_keys_cost_no_credits CHECK (provider_type = 'SYSTEM' OR credits = 0)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 50000);
-- Ciphertext does not compress, so PostgreSQL need not try.
ALTER TABLE stepmeter.journal ALTER answer SET STORAGE EXTERNAL;
CREATE INDEX journal_pending ON stepmeter.journal (run_id) WHERE committed_at IS NULL;
CREATE INDEX journal_leftover_answers ON stepmeter.journal (run_id)
    WHERE committed_at IS NOT NULL AND answer IS NOT NULL;
CREATE INDEX journal_by_organization ON stepmeter.journal (organization_id, recorded_at);
CREATE INDEX journal_by_age ON stepmeter.journal (recorded_at);

CREATE TABLE stepmeter.usage_rows (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    created_at timestamptz NOT NULL,
    organization_id text NOT NULL,
    period_id bigint NOT NULL,
    user_id text,
    provider text NOT NULL,
    model text NOT NULL,
    model_type text NOT NULL,
    provider_type text NOT NULL,
    credential_source text NOT NULL,
    source text NOT NULL,
    source_id text,
    calls integer NOT NULL CHECK (calls > 0),
    unpriced_calls integer NOT NULL,
    input_tokens bigint,
    output_tokens bigint,
    total_tokens bigint,
    cache_read_tokens bigint,
    cache_write_tokens bigint,
    reasoning_tokens bigint,
    cost_usd numeric,
    credits bigint NOT NULL CHECK (credits >= 0),
    response_time_ms bigint,
    FOREIGN KEY (organization_id, period_id) REFERENCES stepmeter.periods ON DELETE CASCADE,
    CONSTRAINT own_keys_cost_no_credits CHECK (provider_type = 'SYSTEM' OR credits = 0),
    CONSTRAINT unknown_cost_is_null CHECK ((cost_usd IS NULL) = (unpriced_calls = calls))
);
CREATE INDEX usage_rows_by_organization ON stepmeter.usage_rows (organization_id, created_at);

CREATE TABLE stepmeter.holds (
    step_key uuid NOT NULL,
    attempt_id text NOT NULL,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    user_id text,
    workflow_scopes text[] NOT NULL,
    credits bigint NOT NULL CHECK (credits > 0),
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (step_key, attempt_id)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
CREATE INDEX holds_by_organization ON stepmeter.holds (organization_id);

CREATE TABLE stepmeter.user_budgets (
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    user_id text NOT NULL,
    credits bigint NOT NULL CHECK (credits >= 0),
    PRIMARY KEY (organization_id, user_id)
);

CREATE TABLE stepmeter.user_spending (
    organization_id text NOT NULL,
    period_id bigint NOT NULL,
    user_id text NOT NULL,
    credits bigint NOT NULL CHECK (credits >= 0),
    PRIMARY KEY (organization_id, period_id, user_id),
    FOREIGN KEY (organization_id, period_id) REFERENCES stepmeter.periods ON DELETE CASCADE
) WITH (fillfactor = 70);

CREATE TABLE stepmeter.workflow_spending (
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    scope text NOT NULL,
    credits bigint NOT NULL CHECK (credits >= 0),
    last_day date NOT NULL,
    PRIMARY KEY (organization_id, scope)
);
CREATE INDEX workflow_spending_by_age ON stepmeter.workflow_spending (last_day);

CREATE TABLE stepmeter.grants (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    idempotency_key text,
    reason text,
    credits bigint NOT NULL CHECK (credits > 0),
    spent bigint NOT NULL DEFAULT 0,
    revoked bigint NOT NULL DEFAULT 0,
    expires_at timestamptz,
    created_at timestamptz NOT NULL,
    UNIQUE (organization_id, idempotency_key),
    CHECK (spent BETWEEN 0 AND credits),
    CHECK (revoked BETWEEN 0 AND credits)
);

CREATE TABLE stepmeter.alerts (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    organization_id text NOT NULL,
    period_id bigint NOT NULL,
    threshold integer NOT NULL,
    used bigint NOT NULL,
    credit_limit bigint NOT NULL,
    created_at timestamptz NOT NULL,
    dispatched_at timestamptz,
    UNIQUE (organization_id, period_id, threshold),
    FOREIGN KEY (organization_id, period_id) REFERENCES stepmeter.periods ON DELETE CASCADE
);
CREATE INDEX alerts_waiting ON stepmeter.alerts (created_at) WHERE dispatched_at IS NULL;

CREATE TABLE stepmeter.credentials (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    provider text NOT NULL,
    model text,
    pool_name text,
    weight integer NOT NULL CHECK (weight > 0),
    sealed_key bytea NOT NULL,
    resting_until timestamptz,
    updated_at timestamptz NOT NULL,
    CONSTRAINT one_key_per_slot UNIQUE NULLS NOT DISTINCT (organization_id, provider, model, pool_name)
);

CREATE TABLE stepmeter.provider_preferences (
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    provider text NOT NULL,
    provider_type text NOT NULL CHECK (provider_type IN ('SYSTEM', 'CUSTOM')),
    PRIMARY KEY (organization_id, provider)
);

CREATE TABLE stepmeter.default_models (
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    model_type text NOT NULL,
    model text NOT NULL,
    PRIMARY KEY (organization_id, model_type)
);
