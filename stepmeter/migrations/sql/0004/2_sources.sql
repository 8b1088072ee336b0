-- The period that an organization is in, with what is needed to roll it over when it ends.
CREATE TYPE stepmeter.unrolled_period AS (
    quota_type text,
    window_start timestamptz,
    starts_at timestamptz,
    ends_at timestamptz,
    subscription_id text,
    -- The limit when the period was last looked at, and the lowest that it has had. NULL is unlimited.
    last_limit bigint,
    lowest_limit bigint,
    -- Whether only Stripe has moved the limit, so that its events can say what the lowest was.
    follows_stripe boolean,
    -- The plan's rollover, as it was when the period ended. NULL if it had none.
    terms jsonb,
    -- In a free period, the subscription's period before it, in case that subscription comes back.
    interrupted jsonb
);

ALTER TABLE stepmeter.organizations
    ADD COLUMN has_first_grants boolean NOT NULL DEFAULT false,
    ADD COLUMN rollover jsonb,
    ADD COLUMN rollover_since timestamptz,
    ADD COLUMN unrolled_period jsonb;

ALTER TABLE stepmeter.grants
    ADD COLUMN first boolean NOT NULL DEFAULT false,
    ADD COLUMN models text[];

ALTER TABLE stepmeter.periods
    ADD COLUMN from_refills bigint NOT NULL DEFAULT 0,
    ADD COLUMN from_rollover bigint NOT NULL DEFAULT 0,
    ADD COLUMN borrowed bigint NOT NULL DEFAULT 0,
    ADD COLUMN lent bigint NOT NULL DEFAULT 0,
    ADD COLUMN rolled bigint NOT NULL DEFAULT 0;

ALTER TABLE stepmeter.holds ADD COLUMN IF NOT EXISTS model text;  -- As "provider:model". It says which sources can pay.

-- The credits that rolled over from each period. A period that has a row never rolls again.
CREATE TABLE stepmeter.rollovers (
    organization_id text NOT NULL,
    period_id bigint NOT NULL,
    -- These four are the period's. With them, a reader can work out a row that nobody has written yet.
    quota_type text NOT NULL,
    window_start timestamptz NOT NULL,
    starts_at timestamptz NOT NULL,
    ended_at timestamptz NOT NULL,
    expires_at timestamptz,
    credits bigint NOT NULL,
    spent bigint NOT NULL CHECK (spent >= 0),
    forfeited bigint NOT NULL CHECK (forfeited >= 0),  -- Lost to the cap, or to a period that ended without rollover.
    is_unpaid boolean NOT NULL,  -- Stripe skipped this month. It rolls if its invoice is paid after all.
    PRIMARY KEY (organization_id, period_id),
    FOREIGN KEY (organization_id, period_id) REFERENCES stepmeter.periods ON DELETE CASCADE,
    CHECK (spent + forfeited <= credits)
);

-- What each refill has paid, for each day, week or month. A day that spans a renewal has two rows.
CREATE TABLE stepmeter.refill_spending (
    organization_id text NOT NULL,
    period_id bigint NOT NULL,
    refill text NOT NULL,
    expires_at timestamptz NOT NULL,  -- The end of the day, week or month.
    credits bigint NOT NULL CHECK (credits >= 0),
    PRIMARY KEY (organization_id, period_id, refill, expires_at),
    FOREIGN KEY (organization_id, period_id) REFERENCES stepmeter.periods ON DELETE CASCADE
);
CREATE INDEX refill_spending_by_expiry ON stepmeter.refill_spending (organization_id, expires_at);
