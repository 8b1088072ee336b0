-- `db/month_tables.py` says what these tables hold.
ALTER TABLE stepmeter.books ADD COLUMN open_month date;
UPDATE stepmeter.books SET open_month = date_trunc('month', started_at AT TIME ZONE 'UTC');
ALTER TABLE stepmeter.books ALTER open_month SET NOT NULL;

CREATE TABLE stepmeter.month_totals (
    organization_id text NOT NULL,
    month date NOT NULL,
    kind text NOT NULL,
    source text NOT NULL,
    currency text NOT NULL,
    credits numeric NOT NULL,
    money numeric NOT NULL,
    PRIMARY KEY (organization_id, month, kind, source, currency)
);

CREATE TABLE stepmeter.uncharged_calls (
    ran_at timestamptz NOT NULL,
    step_key uuid NOT NULL,
    provider text NOT NULL,
    model text NOT NULL,
    input_tokens bigint,
    output_tokens bigint,
    cache_read_tokens bigint,
    cache_write_tokens bigint,
    reasoning_tokens bigint,
    cost_usd numeric,
    cost_is_estimated boolean NOT NULL,
    PRIMARY KEY (ran_at, step_key)
);

CREATE TABLE stepmeter.deleted_usage (
    day date NOT NULL,
    labels_digest bytea NOT NULL,
    plan text NOT NULL,
    provider text NOT NULL,
    model text NOT NULL,
    feature text,
    billed_before date,
    billed_after date,
    calls bigint NOT NULL,
    unpriced_calls bigint NOT NULL,
    estimated_calls bigint NOT NULL,
    credits numeric NOT NULL,
    cost_usd numeric NOT NULL,
    input_tokens numeric NOT NULL,
    output_tokens numeric NOT NULL,
    cache_read_tokens numeric NOT NULL,
    cache_write_tokens numeric NOT NULL,
    reasoning_tokens numeric NOT NULL,
    PRIMARY KEY (day, labels_digest)
);

CREATE TABLE stepmeter.deleted_revenue (
    day date NOT NULL,
    plan text NOT NULL,
    currency text NOT NULL,
    amount numeric NOT NULL,
    has_unknown_amount boolean NOT NULL,
    PRIMARY KEY (day, plan, currency)
);

-- These columns are empty in the rows that exist, so no table is rewritten.
ALTER TABLE stepmeter.usage_rows
    ADD COLUMN workflow_id bytea,
    ADD COLUMN run_id text,
    ADD COLUMN root_workflow_id bytea;
ALTER TABLE stepmeter.runs ADD COLUMN user_ids text[];
