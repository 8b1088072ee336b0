"""What `Quota` asks of the reports, which list the books' entries for it."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import date
from typing import Protocol

from stepmeter.stats import BookEntry


@dataclass(frozen=True)
class EntryQuery:
    """Which of an organization's entries the caller wants. The reader checks these values."""

    organization_id: str
    days: int | None
    period_start: date | None
    period_end: date | None
    workflow_id: str | None


class EntryReader(Protocol):
    async def page(self, query: EntryQuery, before: str | None, limit: int) -> list[BookEntry]: ...

    def as_csv(self, query: EntryQuery) -> AsyncIterator[str]: ...
