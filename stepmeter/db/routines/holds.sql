-- Whether the sources can pay for every step in flight, when some of them pay only for some models.

-- What would be left unpaid if these models' credits were charged one model after the other, for each model.
CREATE OR REPLACE FUNCTION stepmeter.unpaid_in_turn(sources stepmeter.source[], models text[], credits bigint[], turns integer[])
RETURNS bigint[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    turn integer;
    one stepmeter.source;
    share bigint;
BEGIN
    FOREACH turn IN ARRAY turns LOOP
        FOR n IN 1 .. cardinality(sources) LOOP
            EXIT WHEN credits[turn] = 0;
            one := sources[n];
            CONTINUE WHEN one.credits = 0 OR NOT stepmeter.model_matches(one.models, models[turn]);
            share := least(one.credits, credits[turn]);
            credits[turn] := credits[turn] - share;
            one.credits := one.credits - share;
            sources[n] := one;
        END LOOP;
    END LOOP;
    RETURN credits;
END $$;

-- What could be left unpaid of these models' credits. Steps end in any order, and each takes the first source that
-- pays for it, even if another step has no other. So each model is tried as the last to be charged.
CREATE OR REPLACE FUNCTION stepmeter.worst_unpaid(sources stepmeter.source[], models text[], credits bigint[])
RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    forwards integer[] := ARRAY(SELECT generate_series(1, cardinality(models)));
    backwards integer[] := ARRAY(SELECT generate_series(cardinality(models), 1, -1));
    unpaid numeric := 0;
BEGIN
    FOR n IN 1 .. cardinality(models) LOOP
        unpaid := unpaid + greatest(
            (stepmeter.unpaid_in_turn(sources, models, credits, array_remove(forwards, n) || n))[n],
            (stepmeter.unpaid_in_turn(sources, models, credits, array_remove(backwards, n) || n))[n]);
    END LOOP;
    RETURN unpaid;
END $$;

-- Whether a step can be paid for beside the steps in flight, without taking what one of those needs.
CREATE OR REPLACE FUNCTION stepmeter.fits_beside_holds(
    payer text, sources stepmeter.source[], step jsonb, needed bigint, moment timestamptz
) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    models text[];
    held bigint[];
    with_step bigint[];
BEGIN
    -- Models that the same sources pay for are counted as one.
    SELECT array_agg(g.model), array_agg(g.held), array_agg(g.held + g.wanted) INTO models, held, with_step
    FROM (
        SELECT min(m.model) AS model, sum(m.held) AS held, sum(m.wanted) AS wanted
        FROM (
            SELECT s.model, sum(s.credits) AS held, 0 AS wanted
            FROM (
                SELECT min(h.model) AS model, max(h.credits) AS credits FROM stepmeter.holds h
                WHERE h.organization_id = payer AND h.expires_at > moment
                    AND h.step_key IS DISTINCT FROM (step ->> 'step_key')::uuid
                GROUP BY h.step_key) s
            GROUP BY s.model
            UNION ALL SELECT (step ->> 'provider') || ':' || (step ->> 'model'), 0, needed) m
        GROUP BY ARRAY(SELECT stepmeter.model_matches(one.models, m.model) FROM unnest(sources) one)) g;
    RETURN stepmeter.worst_unpaid(sources, models, with_step) <= stepmeter.worst_unpaid(sources, models, held);
END $$;
