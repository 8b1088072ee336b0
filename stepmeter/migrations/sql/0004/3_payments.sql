-- Workers of 0.2 add rows only through `count_overage`, and invoice all the rows of a period together.
ALTER TABLE stepmeter.overages
    ADD COLUMN subscription_id text NOT NULL DEFAULT '',
    DROP CONSTRAINT overages_pkey,
    ADD CONSTRAINT overages_pkey PRIMARY KEY (organization_id, period_id, customer_id, currency, price, subscription_id);

ALTER TABLE stepmeter.top_ups ADD COLUMN plus_tax boolean NOT NULL DEFAULT false;

ALTER TABLE stepmeter.payments
    ADD COLUMN subscription_id text,
    ADD COLUMN delay text,
    ADD COLUMN void_reason text,
    ADD COLUMN is_rebuilt boolean NOT NULL DEFAULT false,
    ADD COLUMN lost_credits bigint NOT NULL DEFAULT 0,
    ADD COLUMN lost_amount numeric NOT NULL DEFAULT 0,
    ADD COLUMN double_of text,
    DROP CONSTRAINT one_invoice_per_cycle;
CREATE UNIQUE INDEX one_invoice_per_cycle
    ON stepmeter.payments (organization_id, customer_id, currency, cycle, coalesce(subscription_id, ''));
CREATE INDEX payments_that_are_doubles ON stepmeter.payments (id) WHERE double_of IS NOT NULL;

CREATE TABLE stepmeter.collection_pause (
    is_paused boolean PRIMARY KEY CHECK (is_paused),
    paused_at timestamptz NOT NULL,
    reason text
);
