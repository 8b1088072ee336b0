-- How closely the model of a customer's key fits the model that is called: the less the closer, and null if it
-- does not. The twin of `core/model_names.py`, but its only wildcards are * and ?.
CREATE OR REPLACE FUNCTION stepmeter.model_distance(rule text, model text) RETURNS integer
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    undated text;
    pattern text;
BEGIN
    IF lower(rule) = lower(model) THEN
        RETURN (rule <> model)::integer;
    END IF;
    undated := regexp_replace(lower(model),
        E'(?:[-@](?:20\\d\\d-?[01]\\d-?[0-3]\\d(?:-v\\d(?::\\d)?)?|[01]\\d-20\\d\\d|(?:0[1-9]|1[0-2])-?[0-3]\\d'
        '|2\\d(?:0[1-9]|1[0-2])|00\\d)|[-@:]latest)$', '');
    pattern := translate(regexp_replace(lower(rule), '([!%_])', E'!\\1', 'g'), '*?', '%_');
    RETURN CASE
        WHEN regexp_replace(lower(rule), '[-@:]latest$', '') = undated THEN 2
        WHEN lower(model) LIKE pattern ESCAPE '!' OR undated LIKE pattern ESCAPE '!'
            THEN 1000 - length(translate(rule, '*?', ''))
    END;
END $$;
