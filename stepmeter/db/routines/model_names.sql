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

-- Whether a `models` list covers a "provider:model". A NULL list covers every model, and a pattern's provider
-- may be *. No list covers '', which stands for a model that is not known. The twin of `matches` in `core/model_names.py`.
CREATE OR REPLACE FUNCTION stepmeter.model_matches(patterns text[], model text) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    pattern text;
BEGIN
    IF patterns IS NULL OR model = '' THEN
        RETURN patterns IS NULL;
    END IF;
    FOREACH pattern IN ARRAY patterns LOOP
        IF split_part(pattern, ':', 1) IN ('*', lower(split_part(model, ':', 1) COLLATE "C"))
            AND stepmeter.model_distance(
                substr(pattern, strpos(pattern, ':') + 1), substr(model, strpos(model, ':') + 1)) IS NOT NULL THEN
            RETURN true;
        END IF;
    END LOOP;
    RETURN false;
END $$;

-- A `models` list from the rules, as an array. A list that is absent stays NULL.
CREATE OR REPLACE FUNCTION stepmeter.model_list(patterns jsonb) RETURNS text[] LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    listed text[] := '{}';
BEGIN
    FOR n IN 0 .. jsonb_array_length(patterns) - 1 LOOP
        listed := listed || (patterns ->> n);
    END LOOP;
    RETURN listed;
END $$;
