"""Writes an export to standard output or to a file."""

import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated, BinaryIO

import typer

from stepmeter import terminal
from stepmeter.core.errors import InvalidRequest

Output = Annotated[Path | None, typer.Option(help="A CSV file to write, instead of standard output.")]
AsCsv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]


def wants_csv(as_csv: bool, output: Path | None, as_json: bool) -> bool:
    if as_json and (as_csv or output):
        raise InvalidRequest("--json cannot go with --csv or --output, which write CSV.")
    return as_csv or output is not None


async def write_csv(chunks: AsyncIterator[str], output: Path | None) -> None:
    if output is None:
        async for chunk in chunks:
            _write(sys.stdout.buffer, chunk)
        sys.stdout.buffer.flush()
        return
    # The first chunk comes after the checks, so that a mistyped command leaves the file as it was.
    header = await anext(chunks)
    try:
        with output.open("wb") as file, terminal.progress("Exporting") as update:
            written = _write(file, header)
            async for chunk in chunks:
                written += _write(file, chunk)
                update(f"Exporting: {written / 1e6:,.1f} MB")
    except OSError as error:
        raise InvalidRequest(f"{output} cannot be written: {error.strerror}.") from None


def _write(file: BinaryIO, rows: str) -> int:
    """A terminal would obey the escape codes in users' text. A file or a pipe gets the true text."""
    return file.write((terminal.inert_csv(rows) if file.isatty() else rows).encode())
