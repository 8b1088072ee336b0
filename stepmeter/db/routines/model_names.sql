-- How closely the model of a customer's key fits the model that is called: the less the closer, and null if it
-- does not. The twin of `core/model_names.py`, but its only wildcards are * and ?.
CREATE OR REPLACE FUNCTION stepmeter.model_distance(rule text, model text) RETURNS integer
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    -- In a Turkish database, lower('I') is not 'i'.
    wanted text := lower(rule COLLATE "C");
    called text := lower(model COLLATE "C");
    undated text;
    pattern text;
BEGIN
    IF wanted = called THEN
        RETURN (rule <> model)::integer;
    END IF;
    undated := regexp_replace(called,
        E'(?:[-@](?:20\\d\\d-?[01]\\d-?[0-3]\\d(?:-v\\d(?::\\d)?)?|[01]\\d-20\\d\\d|(?:0[1-9]|1[0-2])-?[0-3]\\d'
        '|2\\d(?:0[1-9]|1[0-2])|00\\d)|[-@:]latest|(?<=-\\d)-0)$', '');
    pattern := translate(regexp_replace(wanted, '([!%_])', E'!\\1', 'g'), '*?', '%_');
    RETURN CASE
        WHEN regexp_replace(wanted, '(?:[-@:]latest|(?<=-[0-9])-0)$', '') = undated THEN 2
        WHEN called LIKE pattern ESCAPE '!' OR undated LIKE pattern ESCAPE '!'
            THEN 1000 - length(translate(rule, '*?', ''))
    END;
END $$;
