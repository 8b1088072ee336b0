ALTER TABLE stepmeter.organizations
    ADD COLUMN overage_limit bigint CHECK (overage_limit >= 0),
    ADD COLUMN owes_overage boolean NOT NULL DEFAULT false,
    ADD COLUMN tops_up boolean NOT NULL DEFAULT false;
ALTER TABLE stepmeter.periods ADD COLUMN overage bigint NOT NULL DEFAULT 0 CHECK (overage >= 0);

CREATE TABLE stepmeter.overages (
    organization_id text NOT NULL,
    period_id bigint NOT NULL,
    customer_id text NOT NULL,
    currency text NOT NULL,
    price numeric NOT NULL CHECK (price > 0),
    credits bigint NOT NULL,
    invoiced bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (organization_id, period_id, customer_id, currency, price),
    FOREIGN KEY (organization_id, period_id) REFERENCES stepmeter.periods ON DELETE CASCADE,
    CONSTRAINT only_overage_is_invoiced CHECK (invoiced BETWEEN 0 AND credits)
);
CREATE INDEX overages_to_invoice ON stepmeter.overages (organization_id) WHERE invoiced < credits;

CREATE TABLE stepmeter.top_ups (
    organization_id text PRIMARY KEY REFERENCES stepmeter.organizations ON DELETE CASCADE,
    pack text NOT NULL,
    credits bigint NOT NULL,
    amount bigint NOT NULL,
    currency text NOT NULL,
    threshold bigint NOT NULL CHECK (threshold > 0),
    monthly_cap bigint NOT NULL CHECK (monthly_cap > 0),
    customer_id text NOT NULL,
    payment_method_id text NOT NULL,
    card text NOT NULL,
    agreed_at timestamptz NOT NULL,
    stopped_reason text
);

CREATE TABLE stepmeter.payments (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key uuid NOT NULL UNIQUE DEFAULT gen_random_uuid(),
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    kind text NOT NULL CHECK (kind IN ('overage', 'top_up')),
    state text NOT NULL DEFAULT 'pending' CHECK (state IN ('pending', 'unpaid', 'paid', 'failed', 'void')),
    customer_id text NOT NULL,
    currency text NOT NULL,
    amount bigint NOT NULL CHECK (amount > 0),
    credits bigint NOT NULL CHECK (credits > 0),
    description text NOT NULL,
    starts_at timestamptz,
    ends_at timestamptz,
    cycle timestamptz,
    stripe_id text UNIQUE,
    problem text,
    check_at timestamptz,
    alert_due boolean NOT NULL DEFAULT false,
    created_at timestamptz NOT NULL,
    CONSTRAINT one_invoice_per_cycle UNIQUE (organization_id, customer_id, currency, cycle),
    CONSTRAINT open_payments_are_checked CHECK ((check_at IS NOT NULL) = (state IN ('pending', 'unpaid'))),
    CONSTRAINT paid_payments_are_in_stripe CHECK (state <> 'paid' OR stripe_id IS NOT NULL)
);
CREATE UNIQUE INDEX one_open_top_up ON stepmeter.payments (organization_id)
    WHERE kind = 'top_up' AND state = 'pending';
CREATE INDEX payments_to_check ON stepmeter.payments (check_at) WHERE check_at IS NOT NULL;
CREATE INDEX payments_to_alert ON stepmeter.payments (id) WHERE alert_due;
