"""Reads and checks a whole file of organizations, before anything is changed."""

import logging
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import islice, zip_longest
from os import PathLike
from pathlib import Path

from stepmeter.core.decoding import decoded
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.spelling import closest
from stepmeter.core.text import count, quoted
from stepmeter.settings import Settings
from stepmeter.transfer.cells import Notation
from stepmeter.transfer.rows import ImportRow, RowReader
from stepmeter.transfer.sheets import Sheet, read_sheet

_logger = logging.getLogger("stepmeter")

MAX_BYTES = 64_000_000
MAX_ROWS = 250_000
MAX_SHOWN_PROBLEMS = 20

COLUMNS = (
    *("id", "plan", "name", "credit_limit", "period_start", "used", "extra_credits", "stripe_customer_id"),
    *("period_end", "overdue", "seats", "grants", "rolled_over", "refills_used", "lowest_limit"),
    *("overage_used", "overage_limit", "packs_counted_until"),
)
RESULT_COLUMNS = ("allowance", "remaining")
"""They follow from the others, so an import sets neither. It compares `remaining` with its result."""
_WORDS_FOR_REMAINING = {"remaining", "balance", "left", "available"}
_WORDS_FOR_USED = {"usage", "consumed", "spent"}
_WORDS_FOR_TOTAL = {"total", "totals", "subtotal", "sum", "summe", "gesamt", "totaal", "totale"}
_NEEDS = {
    **dict.fromkeys(("grants", "packs_counted_until"), "extra_credits"),
    **dict.fromkeys(("rolled_over", "refills_used", "lowest_limit", "overage_used"), "used"),
}
_NUMBERS = ("credit_limit", "used", "extra_credits")
_DATES = ("period_start", "period_end", "packs_counted_until")

File = str | PathLike[str] | bytes


def read_rows(settings: Settings, file: File, now: datetime) -> list[ImportRow]:
    """Raises one `InvalidRequest` that names the bad rows."""
    sheet = read_sheet(decoded(_content(file), "The file"), ("id", "plan"))
    _check_header(sheet)
    lines = list(islice((row for row in sheet.rows if not _is_total(sheet, *row)), MAX_ROWS + 1))
    if len(lines) > MAX_ROWS:
        raise InvalidRequest(f"The file has more than {MAX_ROWS:,} rows. Split it, and import each part.")

    def cells_in(columns: Sequence[str]) -> list[str]:
        places = [place for place, column in enumerate(sheet.columns) if column in columns]
        return [cells[place] for _, cells in lines for place in places if place < len(cells)]

    notation = Notation(sheet.separator, cells_in((*_NUMBERS, "remaining")), cells_in(_DATES))
    rows, problems = [], {}
    for line, cells in lines:
        try:
            rows.append(RowReader(settings, notation, _by_column(sheet, cells)).read(line, now))
        except InvalidRequest as error:
            problems[line] = error.message
    refuse_if_any(problems | _repeats(rows))
    return rows


def refuse_if_any(problems: Mapping[int, str]) -> None:
    """`problems` has what is wrong with each bad row, by its line."""
    if problems:
        shown = [f"Line {line}: {problems[line]}" for line in sorted(problems)[:MAX_SHOWN_PROBLEMS]]
        more = f" These are the first {len(shown)}." if len(problems) > len(shown) else ""
        summary = f"Nothing was imported, because the file has {count(len(problems), 'bad row')}.{more}"
        raise InvalidRequest("\n".join([summary, *shown]))


def _content(file: File) -> bytes:
    if not isinstance(file, str | PathLike | bytes) or (isinstance(file, str) and "\n" in file):
        raise InvalidRequest("Give the file's path, or its content as bytes.")
    try:
        if not isinstance(file, bytes):
            with Path(file).open("rb") as opened:
                file = opened.read(MAX_BYTES + 1)
    except OSError as error:
        raise InvalidRequest(f"{quoted(str(file))} cannot be read: {error.strerror}.") from None
    except ValueError:  # NUL, or half a character.
        raise InvalidRequest(f"{quoted(str(file))} cannot be the name of a file.") from None
    if len(file) > MAX_BYTES:
        raise InvalidRequest(f"The file is over {MAX_BYTES // 10**6} MB. Split it, and import each part.")
    if file.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InvalidRequest("The file is a workbook or an archive. Save its sheet as CSV, and import that.")
    return file


def _check_header(sheet: Sheet) -> None:
    """Other columns are passed over, unless one seems to be meant for a column that the file lacks."""
    where, columns = f"Line {sheet.header_line}", sheet.columns
    absent = [column for column in COLUMNS if column not in columns]
    for column in COLUMNS:
        if columns.count(column) > 1:
            raise InvalidRequest(f"{where} has the column `{column}` twice. Remove one.")
        if column in columns and _NEEDS.get(column) in absent:
            raise InvalidRequest(f"{where} has the column `{column}`, which needs `{_NEEDS[column]}` too.")
    others = [column for column in dict.fromkeys(columns) if column not in ("", *COLUMNS, *RESULT_COLUMNS)]
    figures = [column for column in absent if column in (*_NUMBERS, "period_start", "stripe_customer_id")]
    for other in others:
        words = set(other.split("_"))
        alike = [each for each in figures if words <= set(each.split("_")) or each in words]
        alike += ["used"] if words & _WORDS_FOR_USED and "used" in absent else []
        if meant := alike[0] if alike else closest(other, figures, likeness=0.8):
            raise InvalidRequest(
                f"{where} has the unknown column {quoted(other)}. Rename it to `{meant}` if it means "
                "that, and otherwise remove it."
            )
    _check_balance_has_its_figures(sheet)
    if others:
        _logger.warning("These columns are not imported: %s.", ", ".join(map(quoted, others[:20])))


def _check_balance_has_its_figures(sheet: Sheet) -> None:
    """Passing over a file's only word on what is left would give everyone a full allowance."""
    for column in sheet.columns:
        if "used" not in sheet.columns and _WORDS_FOR_REMAINING & set(column.split("_")):
            raise InvalidRequest(
                f"Line {sheet.header_line} has the column {quoted(column)}, but a balance is imported from "
                "`used` and `extra_credits`. Add `used`, which is the limit less what is left of it, or "
                "remove that column."
            )


def _is_total(sheet: Sheet, line: int, cells: list[str]) -> bool:
    """Only a row without a plan can be one, so no organization is ever taken for it."""
    if dict(zip(sheet.columns, cells, strict=False)).get("plan", "").strip():
        return False
    label = next(cell for cell in cells if cell.strip())
    is_total = bool(_WORDS_FOR_TOTAL.intersection(label.lower().replace(":", " ").split()))
    if is_total:
        _logger.warning("Line %d, %s, has no plan, so it is passed over as a total.", line, quoted(label))
    return is_total


def _by_column(sheet: Sheet, cells: list[str]) -> dict[str, str]:
    """A spreadsheet may leave out the empty cells at a row's end."""
    named = {}
    for place, (column, cell) in enumerate(zip_longest(sheet.columns, cells, fillvalue="")):
        if place >= len(sheet.columns) and cell.strip():
            raise InvalidRequest(
                f"It has more cells than the header. Put quotes around a cell that has a "
                f"{quoted(sheet.separator)} in it."
            )
        named[column] = cell
    return named


def _repeats(rows: Sequence[ImportRow]) -> dict[int, str]:
    problems, first_lines = {}, dict[tuple[str, str], int]()
    for row in rows:
        for what, value in (("Stripe customer", row.stripe_customer_id), ("id", row.id)):
            if value and (first := first_lines.setdefault((what, value), row.line)) != row.line:
                problems[row.line] = f"The {what} {quoted(value)} is on line {first} too. Keep one of them."
    return problems
