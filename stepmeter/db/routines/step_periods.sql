-- The period of usage that no guard saw. It may date from before the present allowance.
--
-- Usage from the month before an organization was made has no period of its own, so it counts in the first one.
-- If a plan set on the organization's first day replaced a period that nothing used, the new period is the first.
CREATE OR REPLACE FUNCTION stepmeter.period_of_past(organization stepmeter.organizations, moment timestamptz)
RETURNS stepmeter.period_bounds LANGUAGE plpgsql STABLE AS $$
DECLARE
    bounds stepmeter.period_bounds := stepmeter.period_at(organization, moment);
    span tstzrange := stepmeter.monthly_window(organization.anchor, moment);
    is_early boolean := moment < least(organization.created_at, organization.anchor)
        AND moment >= organization.created_at - interval '1 month';
    counted_at timestamptz := CASE WHEN is_early THEN organization.created_at ELSE moment END;
BEGIN
    IF moment >= bounds.starts_at THEN
        RETURN bounds;
    END IF;
    IF is_early AND EXISTS (SELECT FROM stepmeter.imports i WHERE i.organization_id = organization.id) THEN
        -- An imported organization had periods before it was made here.
        is_early := false;
        counted_at := moment;
    END IF;
    RETURN coalesce(
        (SELECT ROW(p.quota_type, p.starts_at, p.ends_at, p.starts_at)::stepmeter.period_bounds
            FROM stepmeter.periods p
            WHERE p.organization_id = organization.id AND p.starts_at <= counted_at AND counted_at < p.ends_at
            ORDER BY p.starts_at DESC LIMIT 1),
        CASE WHEN is_early AND bounds.starts_at < organization.created_at + interval '1 day' THEN bounds END,
        ROW(organization.quota_type, lower(span), upper(span), lower(span))::stepmeter.period_bounds);
END $$;

-- The period that a step counts against: the one on the guard's ticket, or else the one in which it ran.
CREATE OR REPLACE FUNCTION stepmeter.period_of_step(
    organization stepmeter.organizations, ticket jsonb, step_time timestamptz, moment timestamptz
) RETURNS stepmeter.periods LANGUAGE plpgsql AS $$
DECLARE
    bounds stepmeter.period_bounds;
    period stepmeter.periods;
BEGIN
    IF ticket ? 'starts_at' THEN
        bounds := ROW(
            ticket ->> 'quota_type', (ticket ->> 'starts_at')::timestamptz, (ticket ->> 'ends_at')::timestamptz,
            NULL);
    ELSIF step_time < moment THEN
        bounds := stepmeter.period_of_past(organization, step_time);
    ELSE
        bounds := stepmeter.period_at(organization, moment);
    END IF;
    period := stepmeter.period_row(organization.id, bounds);
    IF period.id IS NULL THEN
        INSERT INTO stepmeter.periods (organization_id, quota_type, starts_at, ends_at)
        VALUES (organization.id, bounds.quota_type, bounds.starts_at, bounds.ends_at) RETURNING * INTO period;
    END IF;
    RETURN period;
END $$;
