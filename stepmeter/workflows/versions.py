"""Has a replay choose as the run did. Each choice puts a marker in the history, so usual steps make none."""

import asyncio
from collections import Counter

from temporalio import workflow

from stepmeter.core import patches

_ATTRIBUTE = "_stepmeter_choices"


def patched(change: str) -> bool:
    """`workflow.patched`, but a run that once went the old way takes the new one the next time."""
    counts, marker = _counts(), marker_of(change)
    if marker is None and workflow.unsafe.is_replaying():
        counts[change] += 1
        return False
    # Deprecated, so that a worker with other imports, which never asks for it, passes over it.
    workflow.deprecate_patch(marker or f"stepmeter-{change}-{counts[change]}")
    return True


def marker_of(change: str) -> str | None:
    """The marker that `patched` has left in the history, whichever number the worker gave it."""
    return _markers().by_stem.get(f"stepmeter-{change}")


def recorded(choice: str, is_wanted: bool) -> bool:
    """Returns `is_wanted`, which need not be deterministic, because a replay reads it from the history."""
    counts = _counts()
    counts[choice] += 1
    is_asked = is_wanted or workflow.unsafe.is_replaying()
    return is_asked and workflow.patched(f"stepmeter-{choice}-{counts[choice]}")


def mark(fact: str) -> None:
    """Puts a fact in the history, as a deprecated patch: a worker that does not ask for it passes over it."""
    if not workflow.unsafe.is_replaying():
        workflow.deprecate_patch(f"stepmeter-{fact}")


def has_marker(fact: str) -> bool:
    """Unlike `workflow.patched`, this makes no command, and its "no" is not final for the run."""
    return f"stepmeter-{fact}" in _markers()


class _Markers(set[str]):
    """Takes the place of the SDK's set of markers, so that one is found without a search through all."""

    def __init__(self, markers: set[str]) -> None:
        self.by_stem: dict[str, str] = {}
        """By what comes before the number."""
        for marker in markers:
            self.add(marker)

    def add(self, marker: str) -> None:
        super().add(marker)
        stem = marker.rpartition("-")[0]
        self.by_stem[stem] = min(marker, self.by_stem.get(stem, marker))


def _markers() -> _Markers:
    """The markers that the history has, up to the present workflow task."""
    run, name = asyncio.get_running_loop(), patches.HISTORY_MARKERS.name
    if not isinstance(markers := getattr(run, name), _Markers):
        setattr(run, name, markers := _Markers(markers))
    return markers


def _counts() -> Counter[str]:
    counts: Counter[str] = vars(asyncio.get_running_loop()).setdefault(_ATTRIBUTE, Counter())
    return counts
