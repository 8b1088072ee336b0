"""A ratio with its confidence interval, and what may be concluded from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from statistics import fmean, stdev
from typing import Self

_TOLERANCE = 0.03
# Student's t for a 95% interval, by the number of rounds. A number in between takes the row before it.
_STUDENTS_T = {2: 12.71, 3: 4.31, 4: 3.19, 5: 2.78, 6: 2.58, 7: 2.45, 9: 2.31, 12: 2.21, 16: 2.14, 30: 2.05}


@dataclass(frozen=True)
class Ratio:
    """`low` and `high` are the ends of its 95% confidence interval."""

    value: float
    low: float
    high: float
    rounds: int

    @classmethod
    def of(cls, over: Sequence[float], under: Sequence[float]) -> Self:
        """The ratio of two sums, from two or more rounds.

        A cost that falls in few rounds, such as a garbage collection, counts in full, as it would not in a
        median. The interval comes from how far each round is from that ratio.
        """
        value, rounds = sum(over) / sum(under), len(over)
        misses = [top - value * bottom for top, bottom in zip(over, under, strict=True)]
        students_t = _STUDENTS_T[max(row for row in _STUDENTS_T if row <= rounds)]
        margin = students_t * stdev(misses) / sqrt(rounds) / fmean(under)
        return cls(value, value - margin, value + margin, rounds)

    def __str__(self) -> str:
        return f"{self.value:.3f}\N{MULTIPLICATION SIGN} ({self.low:.3f} to {self.high:.3f})"


@dataclass(frozen=True)
class Verdict:
    title: str
    ratio: Ratio
    against_itself: Ratio
    target: float | None

    @property
    def conclusion(self) -> str:
        if self.against_itself.low < 1 - _TOLERANCE or self.against_itself.high > 1 + _TOLERANCE:
            return "**none: too noisy**"
        if self.target is None:
            return (
                "better" if self.ratio.low > 1 else "worse" if self.ratio.high < 1 else "no difference seen"
            )
        if self.ratio.low >= self.target:
            return "met"
        return "**missed**" if self.ratio.high < self.target else "too close to tell"

    def cells(self) -> dict[str, str]:
        return {
            "Steps per CPU second": self.title,
            "Ratio (95% interval)": str(self.ratio),
            "Against itself": str(self.against_itself),
            "Rounds": str(self.ratio.rounds),
            "Target": f"≥ {self.target:g}" if self.target else "",
            "Verdict": self.conclusion,
        }
