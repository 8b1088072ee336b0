"""The requests that a run's history holds, on which its next steps can build."""

from itertools import islice

from stepmeter.core import edits
from stepmeter.core.wire import Edit

_MOST_TEXTS = 64
_MOST_CHARS = 4_000_000
_PARTS = 8
_MOST_MOVED = 16
_PROBE_CHARS = 500
# Edits wait for a streak of answers. A worker of release 0.2 that replays the run counts on the same streaks.
_FIRST_STREAK = 3
_STREAK_AFTER_DOUBT = 25


class Conversations:
    def __init__(self) -> None:
        self._texts: list[str] = []
        self._answers_wanted = _FIRST_STREAK

    def edit(self, text: str) -> tuple[Edit, str] | None:
        """A short form of a request and the text that it builds on, if there is one."""
        if self._answers_wanted > 0 or len(text) < edits.LEAST_CHARS:
            return None
        if (base := self._likest(text)) is None:
            return None
        edit = edits.edit_between(base, text)
        new = sum(len(each) if isinstance(each, str) else 20 for each in edit["pieces"])
        # Text inside JSON inside JSON is escaped twice, so a small saving would be none.
        return (edit, base) if len(text) - new >= max(edits.LEAST_CHARS, new // 2) else None

    def _likest(self, text: str) -> str | None:
        """The earlier request most like this one. It is quick, or Temporal would report a deadlock."""
        latest = self._texts[::-1]
        grown = max(latest, key=lambda each: _shared(each, text, in_place=True), default="")
        if _shared(grown, text, in_place=True) >= len(text) * 3 // 4:
            return grown
        moved = (each for each in latest[1:_MOST_MOVED] if each[len(each) // 2 :][:_PROBE_CHARS] in text)
        shares = {
            each: _shared(each, text) for each in dict.fromkeys((grown, *latest[:1], *islice(moved, 2)))
        }
        return max(shares, key=shares.__getitem__) if any(shares.values()) else None

    def answered(self, text: str, base: str | None, *, reads_edits: bool) -> None:
        """Keeps a request for later steps to build on. Only an answered one is sure to be in the history."""
        self._answers_wanted = self._answers_wanted - 1 if reads_edits else _STREAK_AFTER_DOUBT
        if len(text) < edits.LEAST_CHARS:
            return
        if base in self._texts and base[len(base) // 2 : -len(base) // 4] in text:
            self._texts.remove(base)
        self._texts.append(text)
        while len(self._texts) > _MOST_TEXTS or sum(map(len, self._texts[:-1])) > _MOST_CHARS:
            del self._texts[0]

    def forget(self) -> None:
        """Goes back to whole requests, because a worker could not read an edit."""
        self._texts, self._answers_wanted = [], _FIRST_STREAK


def _shared(earlier: str, text: str, *, in_place: bool = False) -> int:
    """About how many characters of an earlier text are in this one: anywhere, or where they were."""
    size = len(earlier) // _PARTS
    parts = ((n * size, earlier[n * size : (n + 1) * size]) for n in range(_PARTS))
    return sum(size for at, part in parts if (text.startswith(part, at) if in_place else part in text))
