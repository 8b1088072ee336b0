-- PostgreSQL refuses to update or delete in a published table that has no replica identity. `runs` has no key,
-- and building one would stall the workers. This only changes the catalog: a change is logged with its whole row.
ALTER TABLE stepmeter.runs REPLICA IDENTITY FULL;
