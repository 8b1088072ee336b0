-- Charges an answered step, once. The result's `outcome` names what happened, and `alerted` that work awaits dispatch.
--
-- Each of its jobs has a file: `journal.sql` finds and writes the step, `step_periods.sql` chooses its period,
-- `spending.sql` takes its credits from the sources in `sources.sql`, and `alerts.sql` watches the thresholds.
-- `caps.sql` and `teams.sql` count it against those limits, and `observing.sql` says whether it can be owed.
-- They are called in assignments, which cost less than PERFORM.
CREATE OR REPLACE FUNCTION stepmeter.track(entry jsonb, answer bytea, rules jsonb) RETURNS jsonb
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    this_step uuid := entry ->> 'step_key';
    organization stepmeter.organizations;
    duplicate jsonb;
    line jsonb := '{}';
    moment timestamptz;
BEGIN
    SELECT * INTO organization FROM stepmeter.organizations o
    WHERE o.id = entry ->> 'organization_id' FOR NO KEY UPDATE;
    -- Only a call that went ahead in an outage has rules on its ticket. No guard has created its organization.
    IF NOT FOUND AND stepmeter.creates_organizations(entry #> '{ticket,rules}') THEN
        PERFORM stepmeter.create_on_first_call(entry ->> 'organization_id', rules);
        SELECT * INTO organization FROM stepmeter.organizations o
        WHERE o.id = entry ->> 'organization_id' FOR NO KEY UPDATE;
    END IF;
    IF organization.id IS NULL THEN
        RETURN '{"outcome": "unknown_organization"}';
    END IF;
    IF entry ->> 'started_at' IS NOT NULL THEN
        PERFORM stepmeter.lock_step(this_step);
        IF EXISTS (SELECT FROM stepmeter.given_up(this_step, (entry ->> 'started_at')::float8)) THEN
            PERFORM stepmeter.note_uncharged(entry);
            RETURN '{"outcome": "given_up"}';
        END IF;
    END IF;
    DELETE FROM stepmeter.holds h WHERE h.step_key = this_step;
    IF FOUND AND rules -> 'plans' -> organization.plan ? 'concurrent_calls' THEN
        line := jsonb_build_object(
            'frees_a_turn', EXISTS (SELECT FROM stepmeter.turns t WHERE t.organization_id = organization.id));
    END IF;

    duplicate := stepmeter.earlier_charge(entry, answer);
    IF duplicate IS NOT NULL THEN
        PERFORM stepmeter.note_uncharged(entry);
        RETURN duplicate || line;
    END IF;
    IF entry ? 'room' THEN
        IF NOT stepmeter.has_room(entry) THEN
            PERFORM stepmeter.note_uncharged(entry);
            RETURN '{"outcome": "no_room"}' || line;
        END IF;
    END IF;
    IF NOT organization.books_are_open THEN
        PERFORM stepmeter.open_books(organization.id);
    END IF;
    moment := stepmeter.now();
    IF organization.rollover IS NOT NULL AND (organization.unrolled_period ->> 'ends_at')::timestamptz <= moment THEN
        organization := stepmeter.roll_over(organization.id, moment);
    END IF;
    IF entry -> 'ticket' ? 'unguarded' THEN
        entry := jsonb_set(entry, '{ticket,budgets}',
            stepmeter.budgets_of(entry -> 'ticket', rules -> 'plans' -> organization.plan));
        line := line || stepmeter.observe_late(organization, entry, rules, moment);
    END IF;
    RETURN stepmeter.charge(organization, entry, answer, rules, moment) || line;
END $$;

-- Charges a locked organization for a step that is not in the journal yet.
CREATE OR REPLACE FUNCTION stepmeter.charge(
    organization stepmeter.organizations, entry jsonb, answer bytea, rules jsonb, moment timestamptz
) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    ticket jsonb := entry -> 'ticket';
    step_time timestamptz := least((ticket ->> 'ran_at')::timestamptz, moment);
    period stepmeter.periods := stepmeter.period_of_step(organization, ticket, step_time, moment);
    present stepmeter.period_bounds := stepmeter.period_at(organization, moment);
    is_current boolean := (period.quota_type, period.starts_at) = (present.quota_type, present.starts_at);
    ceiling bigint := CASE WHEN (rules ->> 'self_hosted')::boolean THEN -1
        WHEN is_current THEN stepmeter.limit_of(organization, rules)
        ELSE coalesce((ticket ->> 'limit')::bigint, -1) END;
    is_observed boolean := stepmeter.was_observed(organization, ticket, rules, moment);
    -- A step is billed on the terms that admitted it.
    overage jsonb := CASE WHEN is_observed THEN NULL WHEN ticket ? 'starts_at' THEN ticket -> 'overage'
        WHEN is_current THEN stepmeter.overage_terms(organization, period.ends_at, rules, moment) END;
    lender stepmeter.periods;
    shares stepmeter.source[];
    charged bigint;
    terms jsonb := rules -> 'plans' -> organization.plan;
    fills_cap boolean := false;
    alerted boolean;
BEGIN
    IF NOT is_current AND organization.rollover IS NOT NULL AND NOT (rules ->> 'self_hosted')::boolean THEN
        -- What this step's period left has rolled over, so the present period may have to pay.
        lender := stepmeter.period_of_step(organization, '{}', moment, moment);
        ceiling := coalesce((ticket ->> 'limit')::bigint, stepmeter.past_limit(period), -1);
    END IF;
    shares := stepmeter.spend(organization, period, ceiling, overage, entry, rules, step_time, moment, lender);
    charged := stepmeter.write_step(entry, answer, period.id, shares, step_time, moment);
    IF terms ? 'caps' THEN
        fills_cap := stepmeter.charge_caps(period, entry, terms, rules, is_observed, step_time, moment);
    END IF;
    IF charged = 0 THEN
        RETURN jsonb_build_object('outcome', 'charged', 'credits', 0, 'alerted', fills_cap);
    END IF;
    IF entry ->> 'team' IS NOT NULL THEN
        PERFORM stepmeter.count_for_team(organization.id, period.id, entry ->> 'team', charged);
    END IF;
    period := stepmeter.count_charge(period, shares, entry, moment);
    IF entry ->> 'refundable' IS NOT NULL THEN
        PERFORM stepmeter.list_refundable(organization.id, entry -> 'refundable', forfeits => false);
    END IF;
    alerted := CASE WHEN is_current THEN stepmeter.record_alerts(period, ceiling, is_observed, rules, moment)
        WHEN lender.id IS NULL THEN false
        ELSE stepmeter.record_alerts(
            stepmeter.period_row(organization.id, present), stepmeter.limit_of(organization, rules), is_observed,
            rules, moment)
    END;
    IF is_observed OR organization.observed_until IS NOT NULL THEN
        organization := stepmeter.note_observation(organization, is_observed, rules, moment);
    END IF;
    IF organization.tops_up THEN
        alerted := stepmeter.record_top_up(organization, rules, moment) OR alerted;
    END IF;
    RETURN jsonb_build_object('outcome', 'charged', 'credits', charged, 'alerted', alerted OR fills_cap);
END $$;
