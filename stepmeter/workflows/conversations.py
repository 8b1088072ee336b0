"""The requests that a run's history holds, on which its next steps can build."""

from stepmeter.core import edits
from stepmeter.core.wire import Edit

_MOST_TEXTS = 64
_MOST_CHARS = 4_000_000
_PARTS = 8
# A worker of the first release cannot read an edit, so edits wait for a streak of answers from newer ones.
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
        base, most = None, 0
        for earlier in reversed(self._texts):
            if len(earlier) <= most or most >= len(text) * 3 // 4:
                continue
            size = len(earlier) // _PARTS
            shared = sum(size for n in range(_PARTS) if earlier[n * size : (n + 1) * size] in text)
            if shared > most:
                base, most = earlier, shared
        if base is None:
            return None
        edit = edits.edit_between(base, text)
        new = sum(len(each) if isinstance(each, str) else 20 for each in edit["pieces"])
        # Text inside JSON inside JSON is escaped twice, so a small saving would be none.
        return (edit, base) if len(text) - new >= max(edits.LEAST_CHARS, new // 2) else None

    def answered(self, text: str, base: str | None, *, reads_edits: bool) -> None:
        """Only now is the step sure to be in the history."""
        self._answers_wanted = self._answers_wanted - 1 if reads_edits else _STREAK_AFTER_DOUBT
        if len(text) < edits.LEAST_CHARS:
            return
        if base in self._texts and base[len(base) // 2 : -len(base) // 4] in text:
            self._texts.remove(base)
        self._texts.append(text)
        while len(self._texts) > _MOST_TEXTS or sum(map(len, self._texts[:-1])) > _MOST_CHARS:
            del self._texts[0]

    def forget(self) -> None:
        """A worker could not read an edit."""
        self._texts, self._answers_wanted = [], _FIRST_STREAK
