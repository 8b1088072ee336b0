"""Reads the ledger with plain SQL, so that tests do not check the code against itself."""

from datetime import datetime

from stepmeter import UsageRequest


class Books:
    def __init__(self, connection):
        self.connection = connection

    def sql(self, statement, *parameters):
        cursor = self.connection.execute(statement, parameters or None)
        return cursor.fetchall() if cursor.description is not None else None

    def rows(self):
        return self.sql("SELECT * FROM stepmeter.usage_rows ORDER BY provider, model, id")

    def journal(self):
        return self.sql("SELECT * FROM stepmeter.journal ORDER BY recorded_at")

    def holds(self):
        return self.sql("SELECT * FROM stepmeter.holds")

    def counters(self):
        """(used, pending), over all organizations and periods."""
        [row] = self.sql("SELECT sum(used) AS used, sum(pending) AS pending FROM stepmeter.periods")
        return row["used"] or 0, row["pending"] or 0

    def set_clock(self, moment):
        """Moves the ledger's clock to a moment, given as a datetime or ISO text. It runs on from there."""
        moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
        [row] = self.sql("SELECT extract(epoch FROM %s - clock_timestamp()) AS shift", moment)
        self.sql(
            "CREATE OR REPLACE FUNCTION stepmeter.now() RETURNS timestamptz LANGUAGE sql VOLATILE "
            f"RETURN clock_timestamp() + make_interval(secs => {row['shift']})"
        )

    def start_over(self, moment):
        """Forgets every organization and closed month, so that the clock can go back to this moment."""
        self.sql("DELETE FROM stepmeter.organizations")
        self.sql("DELETE FROM stepmeter.month_totals")
        first = moment.date().replace(day=1)
        self.sql("UPDATE stepmeter.books SET started_at = %s, open_month = %s", moment, first)
        self.set_clock(moment)

    def fill_the_disk(self):
        """Fails every charge as an outage does. A constraint would have the entry set aside instead."""
        self.sql(
            "CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';"
            "CREATE TRIGGER full_disk BEFORE INSERT ON stepmeter.journal EXECUTE FUNCTION full_disk()"
        )

    def free_the_disk(self):
        self.sql("DROP FUNCTION full_disk CASCADE")

    def dump(self):
        """Every row of every table as text, with byte strings also as they are."""
        tables = self.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'stepmeter'")
        return repr([self.sql(f"SELECT * FROM stepmeter.{table['tablename']}") for table in tables])


async def spend(meter, credits, organization="acme", **fields):
    """Charges credits without a workflow."""
    request = UsageRequest(
        organization_id=organization, provider="openai", model="earlier", credits=credits, **fields
    )
    return await meter.usage.track_usage(request)
