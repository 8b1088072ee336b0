"""Finds the table in a CSV file as a spreadsheet saves it."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

from stepmeter.core.errors import InvalidRequest

MAX_TITLE_LINES = 50
_SEPARATORS = ",;\t|"


@dataclass(frozen=True)
class Sheet:
    separator: str
    header_line: int
    columns: list[str]
    """The headings in the form "period_start", however the file spells them."""
    rows: Iterator[tuple[int, list[str]]]
    """The cells of each row that is not empty, with the line on which it begins."""


def read_sheet(text: str, required: Collection[str]) -> Sheet:
    """The header is the first line that has the `required` columns. Titles above it are passed over."""
    lines = io.StringIO(text, newline="")
    for number, line in enumerate(islice(lines, MAX_TITLE_LINES), 1):
        for separator in _SEPARATORS:
            columns = [_column(cell) for cell in line.split(separator)]
            if set(required) <= set(columns):
                [(_, headings)] = _rows(io.StringIO(line, newline=""), separator, number - 1)
                # Exports that were put end to end repeat the header.
                rows = (row for row in _rows(lines, separator, number) if row[1] != headings)
                return Sheet(separator, number, list(map(_column, headings)), rows)
    raise InvalidRequest(
        f"The file has no header with the columns {' and '.join(required)} in its first {MAX_TITLE_LINES} "
        "lines. Rename your columns to those, or add such a line, and save the file as CSV."
    )


def _column(heading: str) -> str:
    """Reads "Period start", "PERIOD-START" and "periodStart" as "period_start"."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def _rows(lines: io.StringIO, separator: str, lines_before: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = lines_before + 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = lines_before + reader.line_num + 1
    except csv.Error as error:
        raise InvalidRequest(
            f"Line {line} is not valid CSV ({error}). Check that each of its quotes is closed."
        ) from None
