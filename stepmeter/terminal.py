"""Writes to the terminal. Every value passes through `cell`, so that it stays text."""

import json
import logging
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, is_dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

# Control codes, line separators, lone surrogates, and the marks that reorder the text around them.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_UNWRAPPED = 10_000
# A row of CSV without its end. A line break between quotes belongs to a cell.
_CSV_ROW = re.compile(r'(?:"[^"]*"|[^\r\n]|\r(?!\n))+')
_LONGEST_ERROR_CHARS = 2000


def console(*, stderr: bool = False) -> Console:
    """In a pipe or a file, lines are never wrapped."""
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else _UNWRAPPED
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def inert(text: str) -> str:
    """Spells out the characters that a terminal would obey."""
    return _ACTIVE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def inert_csv(rows: str) -> str:
    """The same for rows of CSV, whose own line ends stay."""
    return _CSV_ROW.sub(lambda row: inert(row[0]), rows)


def cell(value: object, style: str = "") -> Text:
    match value:
        case Text():
            return value
        case None:
            return Text("-", "dim")
        case bool():
            return Text("yes" if value else "no", style)
        case int():
            return Text(f"{value:,}", style)
        case datetime():
            return Text(f"{value.astimezone(UTC):%Y-%m-%d %H:%M} UTC", style)
    return Text(inert(str(value)), style)


def say(*parts: object) -> None:
    """One line, left unbroken so that a link or a command in it can be copied."""
    console().print(Text.assemble(*map(cell, parts)), soft_wrap=True)


def note(message: str) -> None:
    """One line that is no part of the command's result."""
    console(stderr=True).print(cell(message), soft_wrap=True)


def error(*lines: str) -> None:
    """A line that repeats a huge argument loses its middle, so that the cause stays in sight."""
    half = _LONGEST_ERROR_CHARS // 2
    short = (line if len(line) <= 2 * half else f"{line[:half]}…{line[-half:]}" for line in lines)
    message = Text("\n").join(map(cell, short))
    console(stderr=True).print(Text.assemble(("Error: ", "bold red"), message), soft_wrap=True)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        line = Text.assemble(("Warning: ", "bold yellow"), cell(record.getMessage()))
        console(stderr=True).print(line, soft_wrap=True)


@contextmanager
def showing_warnings() -> Iterator[None]:
    """For a command that keeps no log."""
    logger, handler = logging.getLogger("stepmeter"), _Warnings(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """A heading that starts with ">" has its column aligned right."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    grid.border_style = "dim"
    for heading in headings:
        right = heading.startswith(">")
        grid.add_column(heading.lstrip(">"), justify="right" if right else "left", overflow="fold")
    for row in rows:
        grid.add_row(*map(cell, row))
    return grid


def show_table(headings: Sequence[str], rows: Sequence[Sequence[object]], *, empty: str = "") -> None:
    console().print(table(headings, rows) if rows else cell(empty))


def show_facts(facts: Mapping[str, object]) -> None:
    width = max(map(len, facts)) + 2
    for name, value in facts.items():
        say(cell(name.ljust(width), "bold"), value)


def show_counts(counts: Mapping[str, int], as_json: bool) -> None:
    if as_json:
        show_json(counts)
    else:
        show_facts({name.replace("_", " ").capitalize(): number for name, number in counts.items()})


def show_json(value: object) -> None:
    print(json.dumps(value, indent=2, default=_plain), flush=True)


def show_outcome(sentence: str, record: object, as_json: bool) -> None:
    show_json(record) if as_json else say(sentence)


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal):
        return f"{value:f}"
    raise TypeError(f"{type(value).__name__} has no JSON form")


@contextmanager
def progress(activity: str) -> Iterator[Callable[[str], None]]:
    """A spinner on standard error, if that is a terminal. Yields a function that changes its text."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.live import Live
    from rich.spinner import Spinner

    spinner = Spinner("dots", cell(activity), style="cyan")
    with Live(
        spinner, console=console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=10
    ):
        yield lambda text: spinner.update(text=cell(text))
