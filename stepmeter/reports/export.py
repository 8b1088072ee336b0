"""An organization's usage as CSV."""

import csv
import io
import re
from collections.abc import AsyncIterator, Iterable, Sequence
from datetime import UTC
from itertools import compress

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.db import analytics
from stepmeter.db.analytics import COUNTS, LABELS, Selection

PAGE_ROWS = 1000

# A new column goes last, because readers may go by position.
_HEADER = ("time", "organization_id", *LABELS, *COUNTS[:-1], "cost_usd", "status", "estimated_calls")
_COSTS = ("unpriced_calls", "cost_usd", "estimated_calls")
# Some spreadsheets trim leading blanks, and some take the full-width signs for the plain ones.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")


async def csv_chunks(store: Store, selection: Selection, with_costs: bool = True) -> AsyncIterator[str]:
    """The usage as it stood at one moment.

    No connection is held between pages, so a slow reader cannot starve the guard of one.
    """
    async with store.database.transaction(snapshot=True) as connection:
        last_id = await analytics.last_row_id(connection, selection)
        pending = await analytics.pending_rows(connection, selection)
    shown = [with_costs or name not in _COSTS for name in _HEADER]
    yield ",".join(compress(_HEADER, shown)) + "\r\n"
    after = None
    while True:
        rows = await store.run(analytics.committed_rows, selection, after, last_id, PAGE_ROWS)
        if rows:
            yield _lines(selection, rows, "committed", shown)
        if len(rows) < PAGE_ROWS:
            break
        after = rows[-1]
    for first in range(0, len(pending), PAGE_ROWS):
        yield _lines(selection, pending[first : first + PAGE_ROWS], "pending", shown)


def _lines(selection: Selection, rows: Iterable[RowMapping], status: str, shown: list[bool]) -> str:
    lines = io.StringIO()
    # All text is quoted, or a spreadsheet that also splits at ";" would start a cell in the middle of it.
    writer = csv.writer(lines, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(compress(_cells(selection, row, status), shown) for row in rows)
    return lines.getvalue()


def _cells(selection: Selection, row: RowMapping, status: str) -> Sequence[object]:
    return (
        row["ran_at"].astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z"),
        _as_text(selection.organization_id),
        *(_as_text(row[name]) for name in LABELS),
        *(row[name] for name in COUNTS[:-1]),
        None if row["cost"] is None else f"{row['cost']:f}",
        status,
        row["estimated_calls"],
    )


def _as_text(label: str | None) -> str | None:
    return f"'{label}" if label and _FORMULA.match(label) else label
