"""Figures, their targets, and the Markdown that shows them."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Literal

from benchmarks.ratio import Verdict

TIMES = "\N{MULTIPLICATION SIGN}"


@dataclass(frozen=True)
class Figure:
    """A value for each round. The median is what is held against the target."""

    name: str
    rounds: Sequence[float]
    target: tuple[Literal["≥", "≤", "="], float] | None = None
    unit: str = TIMES

    @property
    def is_met(self) -> bool | None:
        if self.target is None:
            return None
        (sign, bound), value = self.target, median(self.rounds)
        return {"≥": value >= bound, "≤": value <= bound, "=": set(self.rounds) == {bound}}[sign]

    def cells(self) -> list[str]:
        digits = ".2f" if self.unit else "g"
        spread = f"{min(self.rounds):{digits}} to {max(self.rounds):{digits}}"
        return [
            self.name,
            f"{self.target[0]} {self.target[1]:g}{self.unit}" if self.target else "",
            f"{median(self.rounds):{digits}}{self.unit}",
            spread if len(self.rounds) > 1 else "",
            {True: "met", False: "**missed**", None: ""}[self.is_met],
        ]


@dataclass(frozen=True)
class Findings:
    figures: list[Figure] = field(default_factory=list)
    details: list[list[str]] = field(default_factory=list)
    """A table, headings first, of the measurements that the figures come from."""
    verdicts: list[Verdict] = field(default_factory=list)


def ratios(over: Iterable[float], under: Iterable[float]) -> list[float]:
    """Round by round, so that a slow minute of the machine falls on both sides."""
    return [top / bottom for top, bottom in zip(over, under, strict=True)]


def with_spread(values: Sequence[float], digits: int = 0) -> str:
    return f"{median(values):,.{digits}f} ({min(values):,.{digits}f} to {max(values):,.{digits}f})"


def markdown(findings: Sequence[Findings]) -> str:
    verdicts = [verdict.cells() for each in findings for verdict in each.verdicts]
    figures = [figure.cells() for each in findings for figure in each.figures]
    tables = [
        verdicts and [list(verdicts[0]), *(list(cells.values()) for cells in verdicts)],
        figures and [["Measure", "Target", "Median", "Range of rounds", "Verdict"], *figures],
        *(each.details for each in findings),
    ]
    return "\n\n".join(table(rows) for rows in tables if rows)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Padded, so that it also reads in a terminal."""
    first, *widths = (max(3, *map(len, column)) for column in zip(*rows, strict=True))
    lines = [[name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in rows]
    lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
