"""How the demo looks."""

from collections.abc import Iterable, Sequence

from rich.console import RenderableType
from rich.padding import Padding
from rich.text import Text

from stepmeter import terminal
from stepmeter.records import QuotaStatus

_BAR_CELLS = 20


def heading(text: str) -> None:
    terminal.say()
    terminal.say(terminal.cell(text, "bold cyan"))


def paragraph(*parts: object) -> None:
    _indented(Text.assemble(*map(terminal.cell, parts)))


def labelled(label: str, text: str, style: str = "bold") -> None:
    """Models break their answers into lines, which here would break the layout."""
    paragraph(terminal.cell(f"{label}: ", style), " ".join(text.split()))


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    _indented(terminal.table(headings, rows))


def balance(label: str, status: QuotaStatus) -> None:
    full, empty = "█░" if terminal.console().encoding.startswith("utf") else "#."
    filled = min(int(status.percent_used * _BAR_CELLS / 100), _BAR_CELLS)
    colour = "red" if status.is_exceeded else "yellow" if status.percent_used >= 80 else "green"
    paragraph(
        terminal.cell(f"{label:<7}", "bold"),
        terminal.cell(full * filled, colour),
        terminal.cell(empty * (_BAR_CELLS - filled), "dim"),
        f" {status.used:,} of {status.limit:,} credits on {status.plan}, {status.remaining:,} left",
    )


def link(label: str, url: str) -> None:
    paragraph(label)
    terminal.say("  ", terminal.cell(url, "underline blue"))


def _indented(content: RenderableType) -> None:
    terminal.console().print(Padding(content, (0, 0, 0, 2), expand=False))
