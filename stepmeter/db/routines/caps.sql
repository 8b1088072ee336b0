-- A cap bounds the credits or the calls of a window of time. `migrations/sql/0004/3_limits.sql` says how they are counted.
--
-- A `cap` is one of a plan's `caps` in the rules, and `terms` are the rules of the organization's plan.
-- Whoever counts holds the organization's lock.

-- Whether a cap applies to a call. A call without a user passes the caps for each user.
CREATE OR REPLACE FUNCTION stepmeter.cap_applies(cap jsonb, user_id text, model text) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN (cap ->> 'each' <> 'user' OR user_id IS NOT NULL)
        AND (NOT cap ? 'models' OR stepmeter.model_matches(stepmeter.model_list(cap -> 'models'), model));
END $$;

-- Whether another call takes from the same count of a cap as a call of `user_id` does.
CREATE OR REPLACE FUNCTION stepmeter.shares_cap(cap jsonb, user_id text, other_user text, other_model text)
RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN (cap ->> 'each' <> 'user' OR other_user IS NOT DISTINCT FROM user_id)
        AND stepmeter.cap_applies(cap, other_user, other_model);
END $$;

-- The window of a cap in which a call at a moment counts. If none is open, this is the window that the call
-- would open, which has no id yet. `bounds` are those of the period that holds the moment.
CREATE OR REPLACE FUNCTION stepmeter.cap_window(
    payer text, bounds stepmeter.period_bounds, cap jsonb, user_id text, moment timestamptz
) RETURNS stepmeter.cap_windows LANGUAGE plpgsql STABLE AS $$
DECLARE
    fresh stepmeter.cap_windows;
    stored stepmeter.cap_windows;
BEGIN
    fresh.organization_id := payer;
    fresh.user_id := CASE WHEN cap ->> 'each' = 'user' THEN user_id ELSE '' END;
    fresh.cap := cap ->> 'name';
    fresh.used := 0;
    IF cap ->> 'per' = 'month' THEN
        fresh.quota_type := bounds.quota_type;
        fresh.opens_at := bounds.starts_at;
        fresh.closes_at := bounds.ends_at;
        SELECT * INTO stored FROM stepmeter.cap_windows w
        WHERE w.organization_id = payer AND w.user_id = fresh.user_id AND w.opens_at = fresh.opens_at
            AND w.quota_type = fresh.quota_type AND w.cap = fresh.cap;
        -- Stripe can move the end of a period.
        stored.closes_at := bounds.ends_at;
    ELSE
        fresh.opens_at := CASE WHEN cap ? 'seconds' THEN moment ELSE date_trunc(cap ->> 'per', moment, 'UTC') END;
        fresh.closes_at := fresh.opens_at + make_interval(
            secs => CASE cap ->> 'per' WHEN 'day' THEN 86400 WHEN 'week' THEN 604800 ELSE (cap ->> 'seconds')::integer END);
        -- A call that began later may have been charged first. The two then share the window that it opened.
        SELECT * INTO stored FROM stepmeter.cap_windows w
        WHERE w.organization_id = payer AND w.user_id = fresh.user_id AND w.cap = fresh.cap
            AND w.closes_at > moment AND w.opens_at < fresh.closes_at
        ORDER BY w.closes_at LIMIT 1;
    END IF;
    RETURN CASE WHEN stored.id IS NULL THEN fresh ELSE stored END;
END $$;

-- When a window closes. A trial is one period that never ends.
CREATE OR REPLACE FUNCTION stepmeter.cap_renews_at(span stepmeter.cap_windows) RETURNS timestamptz
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN span.quota_type IS DISTINCT FROM 'trial' THEN span.closes_at END
$$;

-- Whether a cap has counted a step, in this window or in an earlier one.
CREATE OR REPLACE FUNCTION stepmeter.is_counted(step uuid, span stepmeter.cap_windows) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM stepmeter.cap_steps s, LATERAL (
            SELECT * FROM stepmeter.cap_windows w WHERE w.id = s.window_id OFFSET 0) w
        WHERE s.step_key = step AND w.organization_id = span.organization_id AND w.cap = span.cap);
END $$;

-- One cap's refusal of a step, or NULL if it has room beside the `held` credits or calls that others will take.
-- A step that a cap on calls has counted before passes it, however often it is tried.
CREATE OR REPLACE FUNCTION stepmeter.cap_refusal(
    payer text, bounds stepmeter.period_bounds, cap jsonb, step jsonb, credits bigint, held bigint, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    span stepmeter.cap_windows := stepmeter.cap_window(payer, bounds, cap, step ->> 'user_id', moment);
    ceiling bigint := coalesce(cap ->> 'credits', cap ->> 'calls');
    needed bigint := CASE WHEN cap ? 'calls' THEN 1 ELSE credits END;
BEGIN
    IF span.used + held + needed <= ceiling OR (cap ? 'calls' AND stepmeter.is_counted((step ->> 'step_key')::uuid, span))
    THEN
        RETURN NULL;
    END IF;
    RETURN jsonb_build_object(
        'budget', 'cap', 'cap', cap ->> 'name', 'used', span.used, 'held', held, 'limit', ceiling, 'needed', needed,
        'overdue', span.closes_at <= moment,
        'renews_at', CASE WHEN needed <= ceiling THEN stepmeter.cap_renews_at(span) END);
END $$;

-- What other steps will take from a cap: the credits that they hold under strict enforcement, and what has been
-- `promised` to them. That is a list of steps with their `credits`, from `wake`.
CREATE OR REPLACE FUNCTION stepmeter.claims_on_cap(
    payer text, cap jsonb, step jsonb, is_strict boolean, promised jsonb, moment timestamptz
) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
DECLARE
    claimed bigint := 0;
BEGIN
    IF is_strict AND cap ? 'credits' THEN
        SELECT coalesce(sum(other.credits), 0) INTO claimed FROM (
            SELECT max(h.credits) AS credits FROM stepmeter.holds h
            WHERE h.organization_id = payer AND h.expires_at > moment AND h.step_key <> (step ->> 'step_key')::uuid
                AND stepmeter.shares_cap(cap, step ->> 'user_id', h.user_id, h.model)
            GROUP BY h.step_key) other;
    END IF;
    IF promised <> '[]' THEN
        claimed := claimed + (
            SELECT coalesce(sum(CASE WHEN cap ? 'calls' THEN 1 ELSE p.credits END), 0)
            FROM jsonb_to_recordset(promised) p (user_id text, provider text, model text, credits bigint)
            WHERE stepmeter.shares_cap(cap, step ->> 'user_id', p.user_id, p.provider || ':' || p.model));
    END IF;
    RETURN claimed;
END $$;

-- Of the caps that have no room for a step, the one that stays closed the longest, or NULL if all have room.
-- It leaves out the caps for which a step waits its turn: see `turns.sql`.
CREATE OR REPLACE FUNCTION stepmeter.caps_refusal(
    payer text, bounds stepmeter.period_bounds, step jsonb, needed bigint, is_strict boolean, promised jsonb,
    terms jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    cap jsonb;
    refused jsonb;
    longest jsonb;
BEGIN
    FOR n IN 0 .. coalesce(jsonb_array_length(terms -> 'caps'), 0) - 1 LOOP
        cap := terms -> 'caps' -> n;
        CONTINUE WHEN cap ? 'takes_turns' OR (cap ? 'credits' AND needed = 0)
            OR NOT stepmeter.cap_applies(cap, step ->> 'user_id', (step ->> 'provider') || ':' || (step ->> 'model'));
        refused := stepmeter.cap_refusal(payer, bounds, cap, step, needed,
            stepmeter.claims_on_cap(payer, cap, step, is_strict, promised, moment), moment);
        IF longest IS NULL OR refused IS NOT NULL AND coalesce(refused ->> 'renews_at', 'infinity')::timestamptz
            > coalesce(longest ->> 'renews_at', 'infinity')::timestamptz THEN
            longest := refused;
        END IF;
    END LOOP;
    RETURN longest;
END $$;

-- Adds a step's `amount` of a `unit`, which is 'calls' or 'credits', to each cap that it falls under and that has
-- not counted it yet. Returns whether that has filled a cap and so put an alert in the outbox. An observed
-- step's alert is stored as sent, so that no later step raises it either.
CREATE OR REPLACE FUNCTION stepmeter.count_in_caps(
    bounds stepmeter.period_bounds, step jsonb, unit text, amount bigint, terms jsonb, is_observed boolean,
    step_time timestamptz, moment timestamptz
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    this_step uuid := step ->> 'step_key';
    cap jsonb;
    span stepmeter.cap_windows;
    alerted boolean := false;
BEGIN
    FOR n IN 0 .. jsonb_array_length(terms -> 'caps') - 1 LOOP
        cap := terms -> 'caps' -> n;
        CONTINUE WHEN NOT cap ? unit
            OR NOT stepmeter.cap_applies(cap, step ->> 'user_id', (step ->> 'provider') || ':' || (step ->> 'model'));
        span := stepmeter.cap_window(step ->> 'organization_id', bounds, cap, step ->> 'user_id', step_time);
        CONTINUE WHEN unit = 'calls' AND stepmeter.is_counted(this_step, span);
        IF span.id IS NULL THEN
            INSERT INTO stepmeter.cap_windows (opens_at, closes_at, used, organization_id, user_id, cap, quota_type)
            VALUES (span.opens_at, span.closes_at, amount, span.organization_id, span.user_id, span.cap, span.quota_type)
            RETURNING * INTO span;
        ELSE
            UPDATE stepmeter.cap_windows w SET used = w.used + amount WHERE w.id = span.id RETURNING * INTO span;
        END IF;
        -- An idempotency key can be used again once the journal has forgotten it, and a window may last longer.
        INSERT INTO stepmeter.cap_steps AS s VALUES (this_step, span.id, amount, greatest(span.closes_at, moment))
        ON CONFLICT (step_key, window_id) DO UPDATE SET amount = s.amount + excluded.amount;
        IF cap ? 'alerts' AND span.used >= (cap ->> unit)::bigint AND (span.closes_at > moment OR step_time = moment
            OR span.quota_type = 'trial') THEN
            INSERT INTO stepmeter.cap_alerts (window_id, cap_limit, created_at, dispatched_at)
            VALUES (span.id, (cap ->> unit)::bigint, moment, CASE WHEN is_observed THEN moment END)
            ON CONFLICT DO NOTHING;
            alerted := alerted OR (FOUND AND NOT is_observed);
        END IF;
    END LOOP;
    RETURN alerted;
END $$;

-- Counts a charged step's credits. The guard has counted its call, unless no guard saw it or enforcement is off.
CREATE OR REPLACE FUNCTION stepmeter.charge_caps(
    period stepmeter.periods, entry jsonb, terms jsonb, rules jsonb, is_observed boolean, step_time timestamptz,
    moment timestamptz
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    bounds stepmeter.period_bounds := ROW(period.quota_type, period.starts_at, period.ends_at, NULL);
    credits bigint := entry ->> 'credits';
    alerted boolean := false;
BEGIN
    IF entry ->> 'provider_type' <> 'SYSTEM' THEN
        RETURN false;
    END IF;
    IF entry #> '{ticket,starts_at}' IS NULL OR coalesce(terms ->> 'enforcement', rules ->> 'enforcement') = 'off' THEN
        alerted := stepmeter.count_in_caps(bounds, entry, 'calls', 1, terms, is_observed, step_time, moment);
    END IF;
    IF credits > 0 THEN
        alerted := stepmeter.count_in_caps(bounds, entry, 'credits', credits, terms, is_observed, step_time, moment)
            OR alerted;
    END IF;
    RETURN alerted;
END $$;
