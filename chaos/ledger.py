"""Reads and rigs the run's own database with plain SQL, so that the code is not checked against itself."""

from dataclasses import dataclass
from typing import Any

import psycopg

from chaos import backups


@dataclass(frozen=True, slots=True)
class Billed:
    """What the usage rows say of one step."""

    step: str
    organization: str
    user: str
    calls: int
    credits: int


class Ledger:
    def __init__(self, url: str) -> None:
        self._url = url

    def _sql(self, statement: str) -> list[Any]:
        with psycopg.connect(self._url, autocommit=True) as connection:
            cursor = connection.execute(statement.encode())
            return cursor.fetchall() if cursor.description else []

    def billed(self) -> list[Billed]:
        rows = self._sql(
            "SELECT source_id, organization_id, user_id, sum(calls), sum(credits)::bigint"
            " FROM stepmeter.usage_rows GROUP BY 1, 2, 3"
        )
        return [Billed(*row) for row in rows]

    def credits_by_period(self, organization: str) -> list[int]:
        """What was left for the allowance and overage to pay. A refund that gave a grant lowers neither."""
        rows = self._sql(
            "SELECT sum(credits)::bigint FROM ("
            " SELECT organization_id, period_id, credits FROM stepmeter.usage_rows"
            " UNION ALL SELECT organization_id, period_id, -abs(credits) FROM stepmeter.entries"
            " WHERE kind = CASE source WHEN 'grant' THEN 'charge' ELSE 'refund' END"
            " AND replacement_grant_id IS NULL) owed"
            f" WHERE organization_id = '{organization}' GROUP BY period_id"
        )
        return [credits for (credits,) in rows]

    def refunded(self) -> dict[str, int]:
        """By the outermost workflow, whose id begins its child's."""
        return dict(
            self._sql(
                "SELECT split_part(convert_from(workflow_id, 'UTF8'), '-', 1), sum(credits)::bigint"
                " FROM stepmeter.entries WHERE kind = 'refund' GROUP BY 1"
            )
        )

    def granted(self) -> dict[str, int]:
        return dict(
            self._sql("SELECT organization_id, sum(credits)::bigint FROM stepmeter.grants GROUP BY 1")
        )

    def open_payments(self) -> int:
        return len(self._sql("SELECT id FROM stepmeter.payments WHERE state NOT IN ('paid', 'void')"))

    def back_up(self) -> None:
        self._sql(backups.BACK_UP)

    def restore(self) -> None:
        self._sql(backups.RESTORE)

    def hold_expiries(self) -> list[float]:
        return [row[0] for row in self._sql("SELECT date_part('epoch', expires_at) FROM stepmeter.holds")]

    def advance_clock(self, seconds: float) -> None:
        self._sql(
            "CREATE OR REPLACE FUNCTION stepmeter.now() RETURNS timestamptz LANGUAGE sql VOLATILE"
            f" RETURN clock_timestamp() + make_interval(secs => {seconds})"
        )

    def break_idempotence(self) -> None:
        """Files every journal entry under a random key, where no retry finds it. The books still add up."""
        self._sql(
            "CREATE FUNCTION scramble() RETURNS trigger LANGUAGE plpgsql"
            " AS 'BEGIN NEW.step_key := gen_random_uuid(); RETURN NEW; END';"
            "CREATE TRIGGER scramble BEFORE INSERT ON stepmeter.journal"
            " FOR EACH ROW EXECUTE FUNCTION scramble()"
        )
