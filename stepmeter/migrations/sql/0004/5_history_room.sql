-- The room that a step's answer takes in its run's history. It is NULL if that is none, or next to none.
ALTER TABLE stepmeter.journal ADD COLUMN history_bytes integer;
