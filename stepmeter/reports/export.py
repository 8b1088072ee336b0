"""An organization's usage as CSV."""

from collections.abc import AsyncIterator, Sequence
from functools import partial

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.db import analytics
from stepmeter.db.analytics import COUNTS, LABELS, RUN_LABELS, Selection
from stepmeter.reports.csv_source import CsvSource

# A new column goes last, because readers may go by position.
_HEADER = (
    "time",
    "organization_id",
    *LABELS,
    *COUNTS[:-1],
    "cost_usd",
    "status",
    "estimated_calls",
    *RUN_LABELS,
    "team",
)
COST_COLUMNS = ("unpriced_calls", "cost_usd", "estimated_calls")


def csv_chunks(store: Store, selection: Selection, left_out: Sequence[str] = ()) -> AsyncIterator[str]:
    """The usage as it stood at one moment."""
    shown = [name for name in _HEADER if name not in left_out]
    source = CsvSource(analytics.last_row_id, analytics.pending_rows, analytics.committed_rows)
    return source.chunks(store, selection, shown, partial(_cells, selection, shown))


def _cells(selection: Selection, shown: list[str], row: RowMapping) -> list[object]:
    cells = {
        "time": row["ran_at"],
        "organization_id": selection.organization_id,
        "cost_usd": None if row["cost"] is None else f"{row['cost']:f}",
        "status": "committed" if row["id"] else "pending",
    }
    return [cells[name] if name in cells else row[name] for name in shown]
