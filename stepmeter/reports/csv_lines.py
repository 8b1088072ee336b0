"""Writes CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from decimal import Decimal

# Some spreadsheets trim leading blanks, and some take the full-width signs for the plain ones.
FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")


def header(names: Iterable[str]) -> str:
    return ",".join(names) + "\r\n"


def lines(rows: Iterable[Iterable[object]]) -> str:
    """Numbers stay numbers, and text that a spreadsheet would run as a formula gets a ' in front."""
    written = io.StringIO()
    # All text is quoted, or a spreadsheet that also splits at ";" would start a cell in the middle of it.
    csv.writer(written, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_cell, row) for row in rows)
    return written.getvalue()


def _cell(value: object) -> object:
    match value:
        case bytes():
            return _cell(value.decode())
        case str():
            return f"'{value}" if FORMULA.match(value) else value
        case datetime():
            return value.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")
        case Decimal() if "E" in str(value):
            return f"{value:f}"
    return value
