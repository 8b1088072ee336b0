-- The refusal of a model that the plan does not allow, or NULL if it is allowed. `terms` are the plan's rules.
-- A step that waits for an upgrade also names its `fallbacks`, since any of those would let it go on.
CREATE OR REPLACE FUNCTION stepmeter.access_refusal(step jsonb, terms jsonb) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    allowed text[] := stepmeter.model_list(terms -> 'allowed_models');
    model text;
BEGIN
    FOREACH model IN ARRAY ((step ->> 'provider') || ':' || (step ->> 'model')) || stepmeter.model_list(step -> 'fallbacks')
    LOOP
        IF stepmeter.model_matches(allowed, model) THEN
            RETURN NULL;
        END IF;
    END LOOP;
    RETURN '{"budget": "plan", "used": 0, "held": 0, "limit": 0, "renews_at": null, "overdue": false}';
END $$;
