-- Release 0.2 leaves it empty.
ALTER TABLE stepmeter.processes ADD COLUMN revision text;
