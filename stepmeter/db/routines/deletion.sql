-- Deleting an organization must not change the business's past. So just before its rows go, their sums are added
-- to totals that name nobody. This is a trigger because release 0.2 deletes organizations too.

-- Revokes the organization's unspent credits, and keeps its part in the statements of the months that are still open.
-- The business's totals of a closed month hold that part already.
CREATE OR REPLACE FUNCTION stepmeter.keep_statements(leaving stepmeter.organizations) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    first_month date;
    moment timestamptz;
BEGIN
    -- This lock makes deleting an organization and closing a month take turns.
    SELECT b.open_month INTO first_month FROM stepmeter.books b FOR UPDATE;
    moment := stepmeter.now();
    -- `open_books` cannot be used here, because a trigger may not update the row that is being deleted.
    IF NOT leaving.books_are_open THEN
        PERFORM stepmeter.book_opening_balances(leaving.id, NULL, 0);
    END IF;
    PERFORM stepmeter.book_expiry(g, stepmeter.unspent(g), moment) FROM stepmeter.grants g
    WHERE g.organization_id = leaving.id;
    PERFORM stepmeter.book_for_grant(g, 'revocation', -stepmeter.unspent(g), moment) FROM stepmeter.grants g
    WHERE g.organization_id = leaving.id AND NOT g.expiry_is_booked;

    INSERT INTO stepmeter.month_totals AS t
    SELECT '', month, kind, source, currency, credits, money
    FROM stepmeter.sum_entries(leaving.id, first_month, 'infinity')
    ON CONFLICT (organization_id, month, kind, source, currency)
    DO UPDATE SET credits = t.credits + excluded.credits, money = t.money + excluded.money;
    DELETE FROM stepmeter.month_totals WHERE organization_id = leaving.id;
END $$;

-- Keeps its calls on the platform's keys, by day, for the margins and the provider report. A feature's name could
-- tell who the customer was, so it is kept only if the roll-up has it from another organization too.
CREATE OR REPLACE FUNCTION stepmeter.keep_usage(leaving stepmeter.organizations) RETURNS void
LANGUAGE plpgsql SET TimeZone = 'UTC' SET jit = off AS $$
BEGIN
    WITH usage AS (
        SELECT created_at AS ran_at, provider, model, source, source_id, calls, unpriced_calls, estimated_calls,
            credits, cost_usd, input_tokens, output_tokens, cache_read_tokens, cache_write_tokens, reasoning_tokens
        FROM stepmeter.usage_rows WHERE organization_id = leaving.id AND provider_type = 'SYSTEM' AND NOT is_imported
        UNION ALL
        SELECT ran_at, provider, model, source, source_id, 1, num_nulls(cost_usd), cost_is_estimated::integer,
            credits, cost_usd, input_tokens, output_tokens, cache_read_tokens, cache_write_tokens, reasoning_tokens
        FROM stepmeter.journal WHERE organization_id = leaving.id AND provider_type = 'SYSTEM' AND committed_at IS NULL
    ), billed AS MATERIALIZED (
        -- The margins take a live subscription for billed, even before its next invoice has come.
        SELECT DISTINCT starts_at::date AS first_day, CASE WHEN leaving.stripe_subscription_id IS NOT NULL THEN 'infinity'
            ELSE (ends_at - interval '1 microsecond')::date END AS last_day
        FROM stepmeter.revenue WHERE organization_id = leaving.id AND kind = 'plan'
    ), nearest AS MATERIALIZED (
        SELECT day, max(least(last_day, day)) FILTER (WHERE first_day <= day) AS billed_before,
            min(greatest(first_day, day)) FILTER (WHERE last_day >= day) AS billed_after
        FROM (SELECT DISTINCT ran_at::date AS day FROM usage) days LEFT JOIN billed ON true GROUP BY day
    ), labelled AS (
        SELECT u.*, day, p.plan, shared.feature, billed_before, billed_after
        FROM usage u JOIN nearest ON day = ran_at::date CROSS JOIN stepmeter.plan_at(leaving.id, ran_at) p
        LEFT JOIN (SELECT DISTINCT feature FROM stepmeter.daily_usage) shared
            ON shared.feature = coalesce(CASE WHEN source = 'workflow' THEN source_id END, source)
    )
    INSERT INTO stepmeter.deleted_usage AS d
    SELECT day, sha256(convert_to(ROW(plan, provider, model, feature, billed_before, billed_after)::text, 'UTF8')),
        plan, provider, model, feature, billed_before, billed_after,
        sum(calls), sum(unpriced_calls), sum(estimated_calls),
        sum(credits), coalesce(sum(cost_usd), 0), coalesce(sum(input_tokens), 0), coalesce(sum(output_tokens), 0),
        coalesce(sum(cache_read_tokens), 0), coalesce(sum(cache_write_tokens), 0), coalesce(sum(reasoning_tokens), 0)
    FROM labelled GROUP BY day, plan, provider, model, feature, billed_before, billed_after
    ON CONFLICT (day, labels_digest) DO UPDATE SET calls = d.calls + excluded.calls,
        unpriced_calls = d.unpriced_calls + excluded.unpriced_calls,
        estimated_calls = d.estimated_calls + excluded.estimated_calls,
        credits = d.credits + excluded.credits, cost_usd = d.cost_usd + excluded.cost_usd,
        input_tokens = d.input_tokens + excluded.input_tokens, output_tokens = d.output_tokens + excluded.output_tokens,
        cache_read_tokens = d.cache_read_tokens + excluded.cache_read_tokens,
        cache_write_tokens = d.cache_write_tokens + excluded.cache_write_tokens,
        reasoning_tokens = d.reasoning_tokens + excluded.reasoning_tokens;
END $$;

-- Keeps its revenue, spread evenly over the time that each payment was for, as the margins spread it.
-- An invoice's own amount and times are not kept, since they could be looked up in Stripe.
CREATE OR REPLACE FUNCTION stepmeter.keep_revenue(leaving stepmeter.organizations) RETURNS void
LANGUAGE plpgsql SET TimeZone = 'UTC' SET jit = off AS $$
BEGIN
    INSERT INTO stepmeter.deleted_revenue AS d
    SELECT day::date, coalesce(r.plan, p.plan), coalesce(r.currency, ''),
        coalesce(sum(CASE WHEN starts_at = ends_at THEN r.amount ELSE
            round(r.amount, 20) * extract(epoch FROM least(ends_at, day + interval '1 day') - greatest(starts_at, day))
                / extract(epoch FROM ends_at - starts_at) END), 0),
        bool_or(r.amount IS NULL)
    FROM stepmeter.revenue r, stepmeter.plan_at(leaving.id, starts_at) p,
        generate_series(date_trunc('day', starts_at), ends_at, interval '1 day') day
    WHERE r.organization_id = leaving.id AND (day < ends_at OR starts_at = ends_at)
    GROUP BY 1, 2, 3
    ON CONFLICT (day, plan, currency) DO UPDATE SET amount = d.amount + excluded.amount,
        has_unknown_amount = d.has_unknown_amount OR excluded.has_unknown_amount;
END $$;

CREATE OR REPLACE FUNCTION stepmeter.leave_totals() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM stepmeter.keep_statements(OLD), stepmeter.keep_usage(OLD), stepmeter.keep_revenue(OLD);
    RETURN OLD;
END $$;

-- Triggers fire in the order of their names, so `leave_reports` has taken the organization out of the roll-up by now.
CREATE OR REPLACE TRIGGER leave_totals BEFORE DELETE ON stepmeter.organizations
FOR EACH ROW EXECUTE FUNCTION stepmeter.leave_totals();
