-- The forms that the pages have taken in the last days, so that each counts once however often it is sent.
CREATE TABLE stepmeter.sent_forms (
    key uuid PRIMARY KEY,
    sent_at timestamptz NOT NULL,
    notice text,  -- This and `tone` are null while the change is under way.
    tone text
);

ALTER TABLE stepmeter.incidents ADD COLUMN is_merged boolean NOT NULL DEFAULT false;
CREATE INDEX incidents_by_cause ON stepmeter.incidents (cause, id);
