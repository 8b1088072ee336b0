"""Conditions that say whether a job of the sweep may have work, and the one statement that tries them all.

A condition is SQL in which `moment` is the ledger's time. It may be true when its job then finds nothing to
do, but it must never be false while there is work. Each reads an index or a small table.
"""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from stepmeter.db import analytics_margins
from stepmeter.db.caps import PERIODS_KEPT_LONGER
from stepmeter.db.database import Database
from stepmeter.db.roll_up import RECENT_DAYS
from stepmeter.db.tables import IS_UNREAD


def _any(*rows: str) -> str:
    return " OR ".join(f"EXISTS (SELECT FROM stepmeter.{each})" for each in rows)


def older(table: str, age: str, kept: timedelta = timedelta(0), only: str = "true") -> str:
    """A table has a row whose column `age` is further back than `kept`, and for which `only` is true."""
    earliest = f"(SELECT min({age}) FROM stepmeter.{table} WHERE {only})"
    return f"{earliest} <= moment - interval '{kept.total_seconds()} s'"


def old_windows(kept: timedelta) -> str:
    others = older("cap_windows", "closes_at", kept, "quota_type IS NULL")
    of_periods = older("cap_windows", "closes_at", kept + PERIODS_KEPT_LONGER, "quota_type IS NOT NULL")
    return f"{others} OR {of_periods}"


def many_organizations() -> str:
    return _any(f"organizations OFFSET {analytics_margins.SHORTLISTED}")


_TODAY = "(moment AT TIME ZONE 'UTC')::date"

REJECTED_ENTRIES = _any("rejected_entries")
# With `min`, PostgreSQL reads the partial index. With EXISTS, it may expect a quick find in the table.
PENDING_ENTRIES = "(SELECT min(run_id) FROM stepmeter.journal WHERE committed_at IS NULL) IS NOT NULL"
LEFTOVER_ANSWERS = """
    (SELECT min(run_id) FROM stepmeter.journal WHERE committed_at IS NOT NULL AND answer IS NOT NULL)
    IS NOT NULL"""
REFUNDABLE_RUNS = _any("refundable_runs WHERE NOT is_settled")
_EXPIRED_GRANTS = older("grants", "expires_at", only="NOT expiry_is_booked")
BOOKS_BEHIND = f"{_any('organizations WHERE NOT books_are_open')} OR {_EXPIRED_GRANTS}"
PAST_MONTHS = _any(f"books WHERE open_month + interval '1 month' <= {_TODAY}")
ROLL_UP_BEHIND = _any(
    f"""roll_up WHERE last_row_id < (SELECT max(id) FROM stepmeter.usage_rows)
        OR recent_since <> {_TODAY} - {RECENT_DAYS} + 1"""
)
SOMETHING_SOLD = _any("overages WHERE invoiced < credits", "top_ups")
_ALERTS = _any("alerts WHERE dispatched_at IS NULL", "cap_alerts WHERE dispatched_at IS NULL")
PAYMENTS_OR_ALERTS = f"{older('payments', 'check_at')} OR {_ALERTS} OR {_any('payments WHERE alert_due')}"
_STRIPE_EVENTS = _any("stripe_subjects WHERE is_waiting", f"stripe_subjects WHERE {IS_UNREAD}")
STRIPE_WORK = f"{older('stripe_standings', 'review_at')} OR {_STRIPE_EVENTS}"


class Outlook(NamedTuple):
    now: datetime
    holds: list[bool]
    """For each condition, whether it is true."""


async def look(database: Database, conditions: Sequence[str]) -> Outlook:
    listed = ", ".join(f"({each}) IS TRUE" for each in conditions)
    now, holds = await database.call(
        "WITH clock AS MATERIALIZED (SELECT stepmeter.now() AS moment)"
        f" SELECT jsonb_build_array(moment, ARRAY[{listed}]) FROM clock"
    )
    return Outlook(datetime.fromisoformat(now).astimezone(UTC), holds)
