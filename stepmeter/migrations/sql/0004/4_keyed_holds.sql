CREATE TABLE stepmeter.keyed_holds (
    step_key uuid PRIMARY KEY,
    asked_at timestamptz NOT NULL,
    expires_at timestamptz NOT NULL,
    credits bigint NOT NULL CHECK (credits >= 0),
    organization_id text NOT NULL REFERENCES stepmeter.organizations ON DELETE CASCADE,
    idempotency_key text NOT NULL,
    provider text NOT NULL,
    model text NOT NULL,
    model_type text NOT NULL,
    quantity numeric CHECK (quantity >= 0),
    rate bigint,
    per bigint,
    user_id text,
    team text,
    source text,
    source_id text,
    ticket jsonb NOT NULL,
    ending text CHECK (ending IN ('charge', 'release'))
);
CREATE INDEX keyed_holds_by_organization ON stepmeter.keyed_holds (organization_id);
CREATE INDEX keyed_holds_by_age ON stepmeter.keyed_holds (asked_at);
