-- A team's budget bounds what the team spends of its organization's credits in a period.

-- The refusal of a step by its team's budget, or NULL if it has room. `promised` is as in `claims_on_cap`.
CREATE OR REPLACE FUNCTION stepmeter.team_refusal(
    payer text, bounds stepmeter.period_bounds, step jsonb, needed bigint, is_strict boolean, promised jsonb,
    moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    this_team text := step ->> 'team';
    ceiling bigint;
    spent bigint;
    held bigint := 0;
BEGIN
    IF this_team IS NULL OR needed = 0 THEN
        RETURN NULL;
    END IF;
    -- The budget whose team is empty is for each team that has none of its own.
    SELECT b.credits INTO ceiling FROM stepmeter.team_budgets b
    WHERE b.organization_id = payer AND b.team IN (this_team, '') ORDER BY b.team = '' LIMIT 1;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    spent := coalesce((
        SELECT t.credits FROM stepmeter.team_spending t
        WHERE t.organization_id = payer AND t.period_id = (stepmeter.period_row(payer, bounds)).id
            AND t.team = this_team), 0);
    IF is_strict THEN
        SELECT coalesce(sum(other.credits), 0) INTO held FROM (
            SELECT max(h.credits) AS credits FROM stepmeter.holds h
            WHERE h.organization_id = payer AND h.team = this_team AND h.expires_at > moment
                AND h.step_key <> (step ->> 'step_key')::uuid
            GROUP BY h.step_key) other;
    END IF;
    IF promised <> '[]' THEN
        held := held + (
            SELECT coalesce(sum(p.credits), 0) FROM jsonb_to_recordset(promised) p (team text, credits bigint)
            WHERE p.team = this_team);
    END IF;
    RETURN CASE WHEN spent + held + needed > ceiling
        THEN jsonb_build_object('budget', 'team', 'used', spent, 'held', held, 'limit', ceiling) END;
END $$;

-- Adds a charge to what a team has spent in a period. A refund is a negative charge.
CREATE OR REPLACE FUNCTION stepmeter.count_for_team(payer text, period bigint, this_team text, charge bigint)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO stepmeter.team_spending AS t VALUES (payer, period, this_team, charge)
    ON CONFLICT (organization_id, period_id, team) DO UPDATE SET credits = t.credits + charge;
END $$;
