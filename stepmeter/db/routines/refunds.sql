-- Gives charges back. The caller holds the organization's lock, as whoever invoices overage does, so a credit of
-- overage is either cancelled here or invoiced there.

-- Lists a run that is refunded if it fails, for the sweep to watch. A refused step forfeits that refund.
-- A run may get two rows, because the soft guard takes no lock and must not wait for a unique index either.
CREATE OR REPLACE FUNCTION stepmeter.list_refundable(payer text, run jsonb, forfeits boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    workflow bytea := decode(run ->> 'workflow_id_hex', 'hex');
BEGIN
    INSERT INTO stepmeter.refundable_runs (organization_id, namespace, workflow_id, run_id, last_run_id, is_forfeited)
    SELECT payer, run ->> 'namespace', workflow, run ->> 'run_id', run ->> 'run_id', forfeits
    WHERE NOT EXISTS (
        SELECT FROM stepmeter.refundable_runs r
        WHERE r.organization_id = payer AND r.workflow_id = workflow AND r.run_id = run ->> 'run_id'
            AND (r.is_forfeited OR NOT forfeits));
END $$;

-- Cancels up to `wanted` credits of a period's overage that is on no invoice, the dearest first. Returns how many.
CREATE OR REPLACE FUNCTION stepmeter.cancel_overage(period stepmeter.periods, wanted bigint) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    debt stepmeter.overages;
    share bigint;
    cancelled bigint := 0;
BEGIN
    FOR debt IN
        SELECT * FROM stepmeter.overages v
        WHERE v.organization_id = period.organization_id AND v.period_id = period.id AND v.invoiced < v.credits
        ORDER BY v.price DESC, v.subscription_id
    LOOP
        share := least(debt.credits - debt.invoiced, wanted - cancelled);
        UPDATE stepmeter.overages v SET credits = v.credits - share
        WHERE (v.organization_id, v.period_id, v.customer_id, v.currency, v.price, v.subscription_id)
            = (debt.organization_id, debt.period_id, debt.customer_id, debt.currency, debt.price, debt.subscription_id);
        cancelled := cancelled + share;
    END LOOP;
    RETURN cancelled;
END $$;

-- A late step can be paid from the next period's allowance, and so push that period into overage. This cancels up
-- to `wanted` credits of that overage in place of the loan, and returns how many.
CREATE OR REPLACE FUNCTION stepmeter.cancel_lenders_overage(
    organization stepmeter.organizations, charge stepmeter.entries, wanted bigint, may_replace boolean,
    moment timestamptz
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    present stepmeter.periods := stepmeter.period_row(organization.id, stepmeter.period_at(organization, moment));
    lender stepmeter.periods;
    cancelled bigint := 0;
BEGIN
    SELECT * INTO lender FROM stepmeter.periods p WHERE p.organization_id = organization.id AND p.id = charge.rolled_from;
    IF may_replace OR lender.id = present.id THEN
        cancelled := stepmeter.cancel_overage(lender, wanted);
        UPDATE stepmeter.periods p SET lent = p.lent - cancelled, overage = p.overage - cancelled
        WHERE p.organization_id = organization.id AND p.id = lender.id;
    END IF;
    RETURN cancelled;
END $$;

-- Whether a grant takes no credits back. A pack whose money went back in part still does, unless its owner has
-- spent more than the rest. So does a grant that a later import has lowered. Release 0.1 did not note that it was the
-- operator who revoked a grant.
CREATE OR REPLACE FUNCTION stepmeter.is_revoked(lot stepmeter.grants) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
    SELECT lot.revoked_at IS NOT NULL OR lot.revoked_by_operator > 0 OR lot.spent + lot.revoked > lot.credits
        OR (lot.revoked > 0 AND coalesce(lot.idempotency_key, '') !~ '^(stripe|import):')
$$;

-- Returns `owed` credits of a charge to its source, and lists where they went. Credits that the source can no
-- longer take are listed as `is_replaced`, for the caller to grant, or stay charged without `may_replace`.
CREATE OR REPLACE FUNCTION stepmeter.give_back(
    organization stepmeter.organizations, charge stepmeter.entries, owed bigint, may_replace boolean,
    rules jsonb, moment timestamptz
) RETURNS TABLE (source text, credits bigint, is_replaced boolean) LANGUAGE plpgsql AS $$
DECLARE
    lot stepmeter.grants;
    has_returned boolean;
    cancelled bigint;
BEGIN
    IF charge.source = 'uncovered' OR charge.is_unlimited THEN
        RETURN QUERY VALUES (charge.source, owed, false);
    ELSIF charge.source = 'refill' OR charge.rolled_from IS NOT NULL THEN
        IF charge.source = 'allowance' THEN
            cancelled := stepmeter.cancel_lenders_overage(organization, charge, owed, may_replace, moment);
            RETURN QUERY SELECT 'overage', cancelled, false WHERE cancelled > 0;
            owed := owed - cancelled;
        END IF;
        has_returned := CASE WHEN charge.source = 'refill'
            THEN stepmeter.return_to_refill(organization, charge, owed, rules, moment)
            ELSE stepmeter.return_to_other_period(organization, charge, owed, moment) END;
        RETURN QUERY SELECT charge.source, owed, NOT has_returned WHERE owed > 0 AND (has_returned OR may_replace);
    ELSIF charge.source IN ('allowance', 'overage') THEN
        RETURN QUERY SELECT * FROM stepmeter.give_back_to_period(organization, charge, owed, may_replace, moment);
    ELSIF charge.source = 'grant' THEN
        SELECT * INTO lot FROM stepmeter.grants g WHERE g.id = charge.grant_id;
        IF stepmeter.is_revoked(lot) THEN
            RETURN;
        ELSIF NOT stepmeter.book_expiry(lot, stepmeter.unspent(lot), moment) THEN
            UPDATE stepmeter.grants g SET spent = g.spent - owed WHERE g.id = lot.id;
            RETURN QUERY VALUES ('grant', owed, false);
        ELSIF may_replace THEN
            -- They stay spent in the expired grant, or a late step could spend them there once more.
            PERFORM stepmeter.book_for_grant(lot, 'expiry', -owed, moment);
            RETURN QUERY VALUES ('grant', owed, true);
        END IF;
    END IF;
END $$;

-- As `give_back`, for the allowance and for overage. Either cancels the period's overage first, since the
-- organization would have had less of it without this charge.
CREATE OR REPLACE FUNCTION stepmeter.give_back_to_period(
    organization stepmeter.organizations, charge stepmeter.entries, owed bigint, may_replace boolean,
    moment timestamptz
) RETURNS TABLE (source text, credits bigint, is_replaced boolean) LANGUAGE plpgsql AS $$
DECLARE
    present stepmeter.period_bounds := stepmeter.period_at(organization, moment);
    period stepmeter.periods;
    has_ended boolean;
    cancelled bigint := 0;
    billed bigint := 0;
    forgiven bigint := 0;
BEGIN
    SELECT * INTO period FROM stepmeter.periods p WHERE p.organization_id = organization.id AND p.id = charge.period_id;
    has_ended := (period.quota_type, period.starts_at) <> (present.quota_type, present.starts_at);
    IF charge.source = 'overage' OR may_replace OR NOT has_ended THEN
        cancelled := stepmeter.cancel_overage(period, owed);
    END IF;
    IF charge.source = 'overage' THEN
        SELECT least(coalesce(sum(v.invoiced), 0), owed - cancelled) INTO billed FROM stepmeter.overages v
        WHERE v.organization_id = organization.id AND v.period_id = period.id;
        -- Nobody paid for the overage on a void invoice, so there is nothing to give back for it.
        SELECT least(coalesce(sum(y.credits), 0), billed) INTO forgiven FROM stepmeter.payments y
        WHERE y.organization_id = organization.id AND y.kind = 'overage' AND y.state = 'void'
            AND y.starts_at <= period.starts_at AND period.starts_at < y.ends_at;
    END IF;
    RETURN QUERY
    SELECT * FROM (
        VALUES ('overage', cancelled, false), ('overage', billed - forgiven, true),
            ('allowance', owed - cancelled - billed, has_ended)
    ) part (source, credits, is_replaced)
    WHERE part.credits > 0 AND (may_replace OR NOT part.is_replaced);
END $$;

-- Takes a refund off its period's counters and its budgets. Returns the workflow budgets that still counted it:
-- the sweep forgets one that has long been idle, and it may have begun again from 0.
CREATE OR REPLACE FUNCTION stepmeter.count_refund(charge stepmeter.entries, source text, refund bigint, is_replaced boolean)
RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
    period stepmeter.periods;
    lowered text[];
    is_loan boolean := charge.source = 'allowance' AND charge.rolled_from IS NOT NULL;
BEGIN
    UPDATE stepmeter.periods p SET
        refunded = p.refunded + refund,
        extra = p.extra - CASE WHEN source = 'grant' AND NOT is_replaced THEN refund ELSE 0 END,
        overage = p.overage - CASE WHEN source = 'overage' AND NOT is_loan AND NOT is_replaced THEN refund ELSE 0 END,
        from_refills = p.from_refills - CASE WHEN source = 'refill' AND NOT is_replaced THEN refund ELSE 0 END,
        from_rollover = p.from_rollover - CASE WHEN source = 'rollover' AND NOT is_replaced THEN refund ELSE 0 END,
        borrowed = p.borrowed - CASE WHEN is_loan AND NOT is_replaced THEN refund ELSE 0 END,
        replaced = p.replaced + CASE WHEN is_replaced THEN refund ELSE 0 END,
        replaced_extra = p.replaced_extra + CASE WHEN source = 'grant' AND is_replaced THEN refund ELSE 0 END
    WHERE p.organization_id = charge.organization_id AND p.id = charge.period_id RETURNING * INTO period;
    IF stepmeter.allowance_used(period) < 0 THEN
        -- An import has lowered the period's use since this charge, so the allowance has those credits back already.
        PERFORM stepmeter.book_import(period, -stepmeter.allowance_used(period), NULL, NULL, stepmeter.now());
    END IF;

    UPDATE stepmeter.user_spending u SET refunded = u.refunded + refund
    WHERE u.organization_id = charge.organization_id AND u.period_id = charge.period_id AND u.user_id = charge.user_id;
    IF charge.team IS NOT NULL THEN
        PERFORM stepmeter.count_for_team(charge.organization_id, charge.period_id, charge.team, -refund);
    END IF;
    WITH budgets AS (
        UPDATE stepmeter.workflow_spending w SET credits = w.credits - refund
        WHERE w.organization_id = charge.organization_id AND w.scope = ANY (charge.budgets)
            AND (w.first_day IS NULL OR w.first_day <= (charge.recorded_at AT TIME ZONE 'UTC')::date)
        RETURNING w.scope)
    SELECT array_agg(scope) INTO lowered FROM budgets;
    RETURN lowered;
END $$;

-- Grants what could not go back to its source, for 30 days, and returns the grant's id.
CREATE OR REPLACE FUNCTION stepmeter.grant_replacement(
    payer text, credits bigint, models text[], reason text, moment timestamptz
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    why text := concat_ws(': ', 'a refund', reason);
    grant_id bigint;
BEGIN
    INSERT INTO stepmeter.grants (organization_id, credits, models, reason, expires_at, created_at)
    VALUES (payer, credits, models, why, moment + interval '720 hours', moment) RETURNING id INTO grant_id;
    PERFORM stepmeter.record_change(payer, 'Extra credits granted: ' || why, NULL, credits);
    RETURN grant_id;
END $$;

-- Refunds what has not been refunded yet of some charges, and writes the entries for that.
-- `kept` counts the credits that stay charged, because their source was revoked or has expired.
CREATE OR REPLACE FUNCTION stepmeter.refund(
    payer text, charge_ids bigint[], reason text, may_replace boolean, rules jsonb,
    OUT refunded bigint, OUT cancelled bigint, OUT granted bigint, OUT kept bigint
) LANGUAGE plpgsql SET enable_seqscan = off SET enable_mergejoin = off SET enable_hashjoin = off SET jit = off AS $$
DECLARE
    moment timestamptz := stepmeter.now();
    organization stepmeter.organizations;
    due record;
    part record;
    parts jsonb[] := '{}';
BEGIN
    SELECT * INTO STRICT organization FROM stepmeter.organizations o WHERE o.id = payer FOR NO KEY UPDATE;
    IF organization.unrolled_period IS NOT NULL THEN
        organization := stepmeter.roll_over(payer, moment);
    END IF;
    SELECT 0, 0, 0, 0 INTO refunded, cancelled, granted, kept;
    FOR due IN
        SELECT c AS charge, rest.owed FROM stepmeter.entries c, LATERAL (
            SELECT (-c.credits - coalesce(sum(r.credits), 0))::bigint AS owed
            FROM stepmeter.entries r WHERE r.charge_id = c.id) rest
        WHERE c.id = ANY (charge_ids) AND c.organization_id = payer AND c.kind = 'charge' AND rest.owed > 0
        ORDER BY c.source <> 'overage', c.id
    LOOP
        kept := kept + due.owed;
        FOR part IN SELECT * FROM stepmeter.give_back(organization, due.charge, due.owed, may_replace, rules, moment) LOOP
            parts := parts || (to_jsonb(part) || jsonb_build_object(
                'charge_id', (due.charge).id,
                'budgets', stepmeter.count_refund(due.charge, part.source, part.credits, part.is_replaced)));
            kept := kept - part.credits;
            refunded := refunded + part.credits;
            IF part.is_replaced THEN
                granted := granted + part.credits;
            ELSIF part.source = 'overage' THEN
                cancelled := cancelled + part.credits;
            END IF;
        END LOOP;
    END LOOP;
    PERFORM stepmeter.book_refunds(payer, to_jsonb(parts), reason, moment);
END $$;

-- Writes an entry for each part of a refund, with the labels of its charge. The parts that are replaced share one
-- grant for each set of models.
CREATE OR REPLACE FUNCTION stepmeter.book_refunds(payer text, parts jsonb, why text, moment timestamptz) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    WITH part AS (
        SELECT p.*, c.models
        FROM jsonb_to_recordset(parts) p (charge_id bigint, source text, credits bigint, is_replaced boolean, budgets text[])
        JOIN stepmeter.entries c ON c.id = p.charge_id
    ), replacement AS MATERIALIZED (
        SELECT models, stepmeter.grant_replacement(payer, sum(credits)::bigint, models, why, moment) AS id
        FROM part WHERE is_replaced GROUP BY models)
    INSERT INTO stepmeter.entries (
        kind, recorded_at, reason, charge_id, source, credits, budgets, replacement_grant_id,
        organization_id, period_id, is_unlimited, grant_id, refill, rolled_from, expires_at, models, user_id,
        team, provider, model, idempotency_key, namespace, workflow_id, run_id, root_workflow_id, root_run_id)
    SELECT 'refund', moment, why, c.id, p.source, p.credits, p.budgets, g.id, c.organization_id, c.period_id,
        c.is_unlimited, c.grant_id, c.refill, c.rolled_from, c.expires_at, c.models, c.user_id, c.team, c.provider,
        c.model, c.idempotency_key, c.namespace, c.workflow_id, c.run_id, c.root_workflow_id, c.root_run_id
    FROM part p JOIN stepmeter.entries c ON c.id = p.charge_id
    LEFT JOIN replacement g ON p.is_replaced AND g.models IS NOT DISTINCT FROM p.models;
END $$;
