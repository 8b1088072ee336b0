"""An organization's usage as CSV, and the paging that it shares with the export of the entries."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.db import analytics
from stepmeter.db.analytics import COUNTS, LABELS, RUN_LABELS, Selection
from stepmeter.reports import csv_lines

PAGE_ROWS = 1000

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


async def csv_chunks(store: Store, selection: Selection, left_out: Sequence[str] = ()) -> AsyncIterator[str]:
    """The usage as it stood at one moment."""
    async with store.database.transaction(snapshot=True) as connection:
        last_id = await analytics.last_row_id(connection, selection)
        pending = await analytics.pending_rows(connection, selection)
    shown = [name for name in _HEADER if name not in left_out]
    yield csv_lines.header(shown)
    async for rows, status in pages(
        lambda after, limit: store.run(analytics.committed_rows, selection, last_id, after, limit), pending
    ):
        yield csv_lines.lines(_cells(selection, row, status, shown) for row in rows)


async def pages(
    committed: Callable[[RowMapping | None, int], Awaitable[Sequence[RowMapping]]],
    pending: Sequence[RowMapping],
) -> AsyncIterator[tuple[Sequence[RowMapping], str]]:
    """Pages of committed rows and then of pending ones, each with its status.

    `committed` takes the last row so far and a page's size. No connection is held between pages, so a slow
    reader cannot starve the guard of one.
    """
    after = None
    while rows := await committed(after, PAGE_ROWS):
        yield rows, "committed"
        if len(rows) < PAGE_ROWS:
            break
        after = rows[-1]
    for first in range(0, len(pending), PAGE_ROWS):
        yield pending[first : first + PAGE_ROWS], "pending"


def _cells(selection: Selection, row: RowMapping, status: str, shown: list[str]) -> list[object]:
    cells = {
        "time": row["ran_at"],
        "organization_id": selection.organization_id,
        "cost_usd": None if row["cost"] is None else f"{row['cost']:f}",
        "status": status,
    }
    return [cells[name] if name in cells else row[name] for name in shown]
