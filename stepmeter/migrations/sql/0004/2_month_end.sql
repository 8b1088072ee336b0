ALTER TABLE stepmeter.books ADD COLUMN open_month date;  -- The first month that is not closed.
UPDATE stepmeter.books SET open_month = date_trunc('month', started_at AT TIME ZONE 'UTC');
ALTER TABLE stepmeter.books ALTER open_month SET NOT NULL;

-- The entries of each closed month, summed. An organization has rows only for the months in which something
-- happened, and their `opening` rows carry its grants' balance forward. The empty id is the whole business.
-- In a month that is still open, the business has rows for the organizations that have been deleted.
CREATE TABLE stepmeter.month_totals (
    organization_id text NOT NULL,
    month date NOT NULL,
    kind text NOT NULL,
    source text NOT NULL,
    currency text NOT NULL,  -- Empty for credits that have no price.
    credits numeric NOT NULL,
    money numeric NOT NULL,  -- What was paid for those credits, in Stripe's units, such as cents.
    PRIMARY KEY (organization_id, month, kind, source, currency)
);

-- Answers on the platform's keys for which nobody was charged. They name no organization, and outlive it.
CREATE TABLE stepmeter.uncharged_calls (
    ran_at timestamptz NOT NULL,  -- When the guard admitted the attempt.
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

-- The usage of all deleted organizations together, on the platform's keys. See `routines/deletion.sql`.
CREATE TABLE stepmeter.deleted_usage (
    day date NOT NULL,
    labels_digest bytea NOT NULL,
    plan text NOT NULL,
    provider text NOT NULL,
    model text NOT NULL,
    feature text,  -- Null if no other organization had used it.
    -- The nearest days, before and after this one, for which Stripe had billed a plan. Either may be this day.
    -- A span that holds neither has unknown revenue, unless the plan is free.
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

-- Their revenue, spread over the days that it paid for.
CREATE TABLE stepmeter.deleted_revenue (
    day date NOT NULL,
    plan text NOT NULL,
    currency text NOT NULL,
    amount numeric NOT NULL,  -- In Stripe's units.
    has_unknown_amount boolean NOT NULL,
    PRIMARY KEY (day, plan, currency)
);

-- These columns are empty in the rows that exist, so no table is rewritten.
ALTER TABLE stepmeter.usage_rows
    ADD COLUMN workflow_id bytea,  -- These three are null in the rows from before this revision.
    ADD COLUMN run_id text,
    ADD COLUMN root_workflow_id bytea;
ALTER TABLE stepmeter.runs ADD COLUMN user_ids text[];
